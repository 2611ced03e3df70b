"""The example of Liu and Ma: `filter-sqp` as published and at our defaults, beside the L-shaped
method, which is `sddp` as published on two stages. That needs a convex model.

Writes liu_ma.html, or the file that is named.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

from plotly.colors import qualitative
from plotly.subplots import make_subplots

import msplan as ms

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.measure import build_case, print_table, timed

EXAMPLES = {
    "a = 2, b = 3, c = m = 1": {},
    "a = b = 1, c = m = 0": {"a": 1, "b": 1, "c": 0, "m": 0},
    "a = b = 2, c = m = 1 (ours)": {"b": 2},
}
METHODS = {
    "filter-sqp, published": {"method": "filter-sqp", "textbook": True},
    "filter-sqp, default": {"method": "filter-sqp"},
    "L-shaped": {"method": "sddp", "textbook": True},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", default="liu_ma.html")
    parser.add_argument("--scenarios", type=int, default=9, help="9 gives the paper's own")
    arguments = parser.parse_args()
    figure, rows = make_subplots(1, len(EXAMPLES), subplot_titles=list(EXAMPLES)), []
    for column, (example, settings) in enumerate(EXAMPLES.items(), 1):
        model = build_case("liu_ma", scenarios=arguments.scenarios, **settings)
        for colour, (name, options) in zip(qualitative.Safe, METHODS.items(), strict=False):
            try:
                ms.train(model, iterations=1, **options)  # Imports are not to be timed.
            except ms.ModelError:
                rows.append([example, name, "does not fit", "", "", "", ""])
                continue
            seconds, policy = timed(partial(ms.train, model, **options))
            x = ", ".join(f"{entry:.5f}" for entry in policy.first_stage["x"])
            value = f"{policy.objective:.6f}"
            rows.append([example, name, policy.status, x, value, policy.iterations, seconds])
            values = policy.log["bound" if options["method"] == "sddp" else "objective"]
            style = {"line": {"color": colour}, "legendgroup": name, "showlegend": column == 2}
            figure.add_scatter(
                x=policy.log.iteration, y=values, name=name, row=1, col=column, **style
            )
    figure.update_xaxes(title="Iteration")
    figure.update_yaxes(title="Objective; for the L-shaped method, its bound", col=1)
    figure.update_layout(template="plotly_white", title="Example (21) of Liu and Ma")
    figure.write_html(arguments.out)
    header = ["Example", "Method", "Status", "x", "Objective", "Iterations", "Seconds"]
    print_table("Where each method ends", header, rows)


if __name__ == "__main__":
    main()
