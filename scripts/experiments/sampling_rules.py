"""Stationarity error against second-stage solves, for five sampling rules on `pricing`: by
Algorithm 1 of Wang, Aravena and Petra as published (dashed), and by our default steps.

Writes sampling_rules.html, or the file that is named.
"""

import argparse
import sys
from itertools import product
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.measure import build_case, print_table
from benchmarks.sampled_sqp import pricing_error, trace

RULES = {
    "fixed, 10": {"sampling": "fixed", "sample_size": 10},
    "fixed, 100": {"sampling": "fixed", "sample_size": 100},
    "fixed, 1,000": {"sampling": "fixed", "sample_size": 1000},
    "scheduled": {"sampling": "scheduled"},
    "adaptive": {"sampling": "adaptive"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", default="sampling_rules.html")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--solves", type=int, default=10_000, help="the budget of each run")
    arguments = parser.parse_args()
    budgets = np.geomspace(10, arguments.solves, 120)
    titles = (f"Error, mean of {arguments.seeds} seeds", "Sample size")
    figure, rows = make_subplots(1, 2, subplot_titles=titles), []
    for (colour, rule), textbook in product(
        zip(qualitative.Safe, RULES, strict=False), (True, False)
    ):
        name = f"{rule}, {'published' if textbook else 'default'}"
        options = RULES[rule] | {"textbook": textbook}
        errors, sizes = [], []
        for seed in range(arguments.seeds):
            steps = trace(build_case("pricing"), seed, arguments.solves, **options)
            done = np.searchsorted([step.solves for step in steps], budgets, side="right")
            points = [np.array([1.5, 1.5]), *(step.decision for step in steps)]
            errors.append(np.array([pricing_error(point) for point in points])[done])
            sizes.append(np.array([steps[0].size, *(step.size for step in steps)])[done])
        for column, values in enumerate((errors, sizes), 1):
            line = {"color": colour, "shape": "hv", "dash": "dash" if textbook else "solid"}
            curve = go.Scatter(x=budgets, y=np.mean(values, axis=0), name=name, line=line)
            figure.add_trace(curve.update(legendgroup=name, showlegend=column == 1), 1, column)
        shares = np.searchsorted(budgets, arguments.solves * np.array([0.03, 0.3, 0.999]))
        rows.append([name, *np.mean(errors, axis=0)[shares].tolist()])
    figure.update_xaxes(type="log", title="Second-stage solves", dtick=1)
    figure.update_yaxes(type="log", dtick=1)
    figure.update_layout(template="plotly_white", title="Sampling rules on the case pricing")
    figure.write_html(arguments.out)
    header = ["Rule", *(f"{budget:,.0f} solves" for budget in budgets[shares])]
    print_table("Stationarity error by the true gradient", header, rows)


if __name__ == "__main__":
    main()
