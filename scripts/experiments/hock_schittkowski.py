"""Box plots over the Hock-Schittkowski problems: how close `robust-sqp` comes to the solution, by
iterations, sample size and noise, as published and at our defaults. After section 4 of Qiu and
Kungurtsev, with its 20 runs of each problem; the levels are ours.

Writes hock_schittkowski.html, or the file that is named.
"""

import argparse
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

import msplan as ms

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.hock_schittkowski_checks import CASE, PROBLEMS, distance
from benchmarks.measure import print_table

VARIANTS = {"published": True, "default": False}
SAMPLE_SIZES = (50, 500, 5000)
NOISES = (0.01, 0.1, 1.0)
FLOOR = 1e-10  # Where constraints alone fix the solution, noise does not move it.


def distances(
    name: str, seed: int, iterations: list[int], variant: str, noise: float, size: int
) -> list[float]:
    """After each number of `iterations`, along one run of Algorithm 2 on fresh samples."""
    model, found = CASE.build(name, noise, samples=2), []
    options = {
        "sampling": "fixed",
        "sample_size": size,
        "seed": seed,
        "textbook": VARIANTS[variant],
    }
    with tempfile.TemporaryDirectory() as folder:
        for more in np.diff([0, *iterations]).tolist():
            run = {"iterations": more, "out": Path(folder, "run"), "resume": bool(found)}
            policy = ms.train(model, "robust-sqp", **run, **options)
            if policy.status == "interrupted":
                raise KeyboardInterrupt
            found.append(max(distance(name, policy.first_stage["x"]), FLOOR))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", default="hock_schittkowski.html")
    parser.add_argument("--every", type=int, default=1, help="take only every K-th problem")
    parser.add_argument("--seeds", type=int, default=20, help="runs of each problem")
    parser.add_argument("--iterations", type=int, nargs="+", default=[10, 30, 100])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ms.ModelWarning)
    iterations = sorted(set(arguments.iterations))
    names = list(PROBLEMS)[:: arguments.every]
    runs = [(name, seed) for name in names for seed in range(arguments.seeds)]
    panels = {
        "By sample size, at noise 0.1": {f"{size:,}": (0.1, size) for size in SAMPLE_SIZES},
        "By noise, at 5,000 samples": {f"{noise:g}": (noise, 5000) for noise in NOISES},
    }
    settings = sorted({setting for panel in panels.values() for setting in panel.values()})
    results = {
        (variant, *setting): np.array(
            [distances(*run, iterations, variant, *setting) for run in runs]
        )
        for setting, variant in product(settings, VARIANTS)
    }

    titles = [f"{panel}: {variant}" for variant, panel in product(VARIANTS, panels)]
    figure = make_subplots(2, 2, shared_yaxes="all", subplot_titles=titles)
    for (row, variant), (column, panel) in product(
        enumerate(VARIANTS, 1), enumerate(panels.values(), 1)
    ):
        for at, (count, colour) in enumerate(zip(iterations, qualitative.Safe, strict=False)):
            box = go.Box(
                x=np.repeat(list(panel), len(runs)),
                y=np.log10(
                    [results[(variant, *setting)][:, at] for setting in panel.values()]
                ).ravel(),
                text=[name for name, _ in runs] * len(panel),
                name=f"{count} iterations",
                marker_color=colour,
                offsetgroup=str(count),
                legendgroup=str(count),
                showlegend=row == column == 1,
            )
            figure.add_trace(box, row, column)
    for column, title in enumerate(("Samples for each estimate", "Noise"), 1):
        figure.update_xaxes(type="category", title=title, col=column)
    figure.update_yaxes(title=f"log10 of the distance, cut off at {FLOOR:g}", col=1)
    title = f"robust-sqp on {len(names)} problems: distance to the solution"
    figure.update_layout(template="plotly_white", boxmode="group", title=title)
    figure.write_html(arguments.out)
    print_table(
        "Median distance to the solution",
        ["Method", "Noise", "Samples", *(f"{count} iterations" for count in iterations)],
        ([*setting, *np.median(found, axis=0).tolist()] for setting, found in results.items()),
    )


if __name__ == "__main__":
    main()
