"""The objective of `scacopf` over all contingencies, as each sample size drives it down: by
Algorithm 2 of Wang, Aravena and Petra as published (dashed), and by our default steps.

Writes scacopf_samples.html, or the file that is named.
"""

import argparse
import sys
from itertools import product
from pathlib import Path

import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.measure import build_case, print_table
from benchmarks.sampled_sqp import trace, true_objective


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", default="scacopf_samples.html")
    parser.add_argument("--grid", default="", help="a grid file or folder; default: the bundled")
    parser.add_argument("--sizes", type=int, nargs="+", default=[5, 15, 30])
    parser.add_argument("--iterations", type=int, default=200)
    parser.add_argument("--contingencies", type=int, help="keep this many; default: all")
    parser.add_argument("--alpha", type=float, help="for Algorithm 2; default: estimated")
    arguments = parser.parse_args()
    model = build_case(
        "scacopf", grid=arguments.grid, contingencies=arguments.contingencies, per_unit=True
    )
    objective = true_objective(model)
    rules = {f"fixed, {n}": {"sampling": "fixed", "sample_size": n} for n in arguments.sizes}
    rules["adaptive"] = {"sampling": "adaptive"}
    figure, rows = make_subplots(1, 2, shared_yaxes=True, horizontal_spacing=0.04), []
    variants = {"published": {"textbook": True, "curvature": arguments.alpha}, "default": {}}
    for (colour, rule), variant in product(zip(qualitative.Safe, rules, strict=False), variants):
        name, options = f"{rule}, {variant}", rules[rule] | variants[variant]
        line = {"color": colour, "dash": "dash" if variant == "published" else "solid"}
        steps = trace(model, 0, iterations=arguments.iterations, **options)
        values = [objective(step.decision) for step in steps]
        axes = (list(range(1, len(steps) + 1)), [step.solves for step in steps])
        for column, x in enumerate(axes, 1):
            curve = go.Scatter(x=x, y=values, name=name, line=line, mode="lines")
            figure.add_trace(curve.update(legendgroup=name, showlegend=column == 1), 1, column)
        rows.append([name, len(steps), steps[-1].solves, values[-1], steps[-1].violation])
    figure.update_xaxes(title="Iteration", col=1)
    figure.update_xaxes(title="Contingency solves", col=2)
    figure.update_yaxes(type="log")
    figure.update_yaxes(title="Objective over all contingencies", col=1)
    figure.update_layout(template="plotly_white", title="Sample sizes on the case scacopf")
    figure.write_html(arguments.out)
    header = ["Rule", "Iterations", "Solves", "Objective", "First stage's violation"]
    print_table("Where each rule ends", header, rows)


if __name__ == "__main__":
    main()
