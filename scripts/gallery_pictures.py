"""Draw docs/images/gallery/ from what the gallery's own code computes.

Arguments name the pages to draw, such as `battery`; by default, all. Needs the extra `docs`.
"""

import io
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import manual_pages
import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

import msplan as ms

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLUE, ORANGE, GREY = "#1f6fb2", "#d9731a", "#8a8f98"
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": mpl.cycler(color=[BLUE, ORANGE, GREY]),
    "legend.frameon": False,
}
_DRAWINGS: dict[str, list[tuple[Callable[..., None], int]]] = defaultdict(list)


def picture(page: str, panels: int = 1) -> Callable[[Callable[..., None]], None]:
    """The function gets the page's names and an `Axes` a panel. The file is named after it."""
    return lambda drawing: _DRAWINGS[page].append((drawing, panels))


def fan(axes: Axes, summary: pd.DataFrame) -> None:
    axes.fill_between(
        summary.t, summary.q05, summary.q95, color=BLUE, alpha=0.15, lw=0, label="90%"
    )
    axes.fill_between(summary.t, summary.q25, summary.q75, color=BLUE, alpha=0.3, lw=0, label="50%")
    axes.plot(summary.t, summary.q50, label="median")


def simulated(policy: ms.Policy, name: str) -> pd.DataFrame:
    summary = ms.simulate(policy, paths=500).summary([0.05, 0.25, 0.5, 0.75, 0.95])
    return summary[summary.name == name]


def by_iteration(axes: Axes, policy: ms.Policy, column: str, **style: Any) -> None:
    axes.plot(policy.log.iteration, policy.log[column], **{"marker": "."} | style)
    axes.set(xlabel="Iteration", ylabel=column.replace("_", " ").capitalize())
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def bars(axes: Axes, labels: list[str], heights: dict[str, np.ndarray]) -> None:
    pd.DataFrame(heights, labels).plot.bar(ax=axes, rot=0, width=0.75)


@picture("hydro-week")
def hydro_week(page: Any, axes: Axes) -> None:
    values = pd.read_excel("values.xlsx").pivot(index="level", columns="t", values="marginal_value")
    mesh = axes.pcolormesh(values.columns + 3, values.index, values, cmap="Blues")
    axes.figure.colorbar(mesh, label="Water value (EUR/MWh)")
    axes.set(xlabel="Week", ylabel="Stored (GWh)")


@picture("battery", panels=3)
def battery(page: Any, prices: Axes, stored: Axes, profits: Axes) -> None:
    unseen, results = page.days[~page.is_seen], page.backtest.simulations
    by_gain = np.argsort(results["plan"].costs - results["timetable"].costs)
    day = unseen[unseen.path == unseen.path.unique()[by_gain[len(by_gain) // 2]]]
    prices.plot(day.t, day.price, color="black", label="this day")
    prices.plot(page.days.groupby("t").price.mean(), color=GREY, ls="--", label="mean")
    prices.set(xlabel="Hour", ylabel="Price (EUR/MWh)", ylim=0)
    prices.legend(loc="lower right")
    for name, follower in page.backtest.policies.items():
        table = ms.simulate(follower, model=page.model, scenarios=day).table
        rows = table[table.name == "stored"]
        stored.step(rows.t, rows.value, where="post")
        profits.plot(results[name].costs.cumsum() / 1000, label=name)
    stored.set(xlabel="Hour", ylabel="Stored (MWh)")
    profits.set(xlabel="Test day", ylabel="Profit so far (thousand EUR)")
    profits.legend()


@picture("savings")
def savings(page: Any, axes: Axes) -> None:
    fan(axes, simulated(page.policy, "spent"))
    axes.set(xlabel="Year", ylabel="Spending", ylim=0)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.legend(loc="lower left", ncols=3)


@picture("order-cost", panels=2)
def order_cost(page: Any, stock: Axes, bound: Axes) -> None:
    path = ms.simulate(page.policy, paths=1).table.pivot(index="t", columns="name", values="value")
    stock.bar(path.index, path.ordered, color=ORANGE, width=0.5, label="delivery")
    stock.plot(path.stock, marker="o", label="stock")
    stock.set(xlabel="Week", ylabel="Units", ylim=(0, 1.15 * page.room))
    stock.legend(ncols=2, loc="upper right")
    by_iteration(bound, page.policy, "bound")
    bound.axhline(page.cost_to_go[5], color=GREY, ls="--", label="optimum")
    bound.legend(loc="lower right")


@picture("dasc", panels=3)
def dasc(page: Any, *panels: Axes) -> None:
    for axes, (case, policies) in zip(panels, page.runs.items(), strict=True):
        by_iteration(axes, policies["dasc"], "bound", marker="", label="DASC")
        by_iteration(axes, policies["sddp"], "bound", marker="", ls="--", label="SDDP")
        bounds = policies["sddp"].log.bound  # Its first few would flatten all the rest.
        low, high = bounds[4], policies["dasc"].bound
        axes.set(title=case, ylabel="", ylim=(low, high + 0.1 * (high - low)))
    panels[0].set_ylabel("Lower bound")
    panels[-1].legend()


@picture("multistage-cases")
def reservoir(page: Any, axes: Axes) -> None:
    for t, rows in ms.value_table(page.reservoir, "volume").groupby("t"):
        axes.plot(rows.level, rows.cost_to_go, label=f"after week {t + 1}")
    axes.set(xlabel="Volume", ylabel="Cost-to-go")
    axes.legend()


@picture("multistage-cases", panels=4)
def hydrothermal(page: Any, *panels: Axes) -> None:
    regions = simulated(page.hydrothermal, "stored").groupby("label", sort=False)
    for axes, (region, rows) in zip(panels, regions, strict=True):
        fan(axes, rows)
        axes.set(title=region, xlabel="Month", ylim=0)
        axes.yaxis.set_major_formatter(lambda value, _: f"{value / 1000:g}")
    panels[0].set_ylabel("Stored (thousands)")
    panels[0].legend(loc="lower left")


@picture("multistage-cases")
def cascades(page: Any, axes: Axes) -> None:
    by_iteration(axes, page.cascades, "simulated", color=GREY, ls="", label="one forward path")
    by_iteration(axes, page.cascades, "bound", color=BLUE, marker="", label="lower bound")
    axes.set(ylabel="Cost (thousands)", ylim=(0, 2 * page.cascades.bound))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.legend(loc="upper right", frameon=True)


@picture("two-stage-cases", panels=2)
def pricing(page: Any, objective: Axes, samples: Axes) -> None:
    by_iteration(objective, page.pricing, "objective")
    by_iteration(samples, page.pricing, "sample_size")
    samples.set_yscale("log")


@picture("two-stage-cases")
def liu_ma(page: Any, axes: Axes) -> None:
    # No recourse pays, so the second stage costs exp(0) at every feasible point.
    x, y = np.meshgrid(np.linspace(0, 2.2, 400), np.linspace(0, 1.15, 400))
    is_feasible = (3 * x + 2 * y + np.exp(x) <= 15) & (x + 2 * y + np.exp(y) <= 5)
    cost = np.ma.masked_where(~is_feasible, (x - 1) ** 2 + (x - y) ** 3 + 1)
    levels = [0.8, 0.9, 1, 1.05, 1.2, 1.5, 2, 4, 8]
    colours = mpl.colormaps["Blues_r"](np.linspace(0.25, 0.95, len(levels)))
    filled = axes.contourf(x, y, cost, levels, colors=colours, extend="max")
    axes.figure.colorbar(filled, label="Objective")
    axes.plot(*page.liu_ma.first_stage["x"], "o", color=ORANGE, label="found")
    axes.plot(0, 1.0587, "s", color="black", clip_on=False, label="better")
    axes.set(xlabel="$x_1$", ylabel="$x_2$")
    axes.legend(loc="upper right")


@picture("two-stage-cases", panels=2)
def hock_schittkowski(page: Any, objective: Axes, violation: Axes) -> None:
    by_iteration(objective, page.hs43, "objective")
    by_iteration(violation, page.hs43, "violation")


@picture("two-stage-cases")
def scacopf(page: Any, axes: Axes) -> None:
    outputs = {name: getattr(page, name).first_stage["dispatch"] for name in ("secure", "plain")}
    bars(axes, [str(unit + 1) for unit in range(len(outputs["plain"]))], outputs)
    axes.set(xlabel="Unit", ylabel="Output (MW)")


@picture("two-stage-cases")
def gas(page: Any, axes: Axes) -> None:
    ratings = {target: design.first_stage["rating"] for target, design in page.designs.items()}
    bars(axes, ["source", "exit 1", "exit 2", "exit 3"], ratings)
    axes.set(ylabel="Pressure rating")


@picture("two-stage-cases", panels=2)
def cantilever(page: Any, objective: Axes, violation: Axes) -> None:
    by_iteration(objective, page.cantilever, "objective")
    by_iteration(violation, page.cantilever, "violation")


def draw(page: str, names: dict[str, Any]) -> None:
    for drawing, panels in _DRAWINGS[page]:
        with mpl.rc_context(STYLE):
            figure = Figure(figsize=(7, 2.5), dpi=130, layout="constrained")
            drawing(SimpleNamespace(**names), *figure.subplots(1, panels, squeeze=False)[0])
            figure.savefig(full := io.BytesIO(), format="png")
        file = DOCS / "images" / "gallery" / f"{drawing.__name__.replace('_', '-')}.png"
        # A palette makes the file a third of the size.
        Image.open(full).convert("RGB").quantize(128).save(file, optimize=True)
        print(f"Wrote {file}.")


if __name__ == "__main__":
    for name in sys.argv[1:] or list(_DRAWINGS):
        if name not in _DRAWINGS:
            sys.exit(f"There is no page {name!r}. Choose from: {', '.join(_DRAWINGS)}.")
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            draw(name, manual_pages.run(DOCS / "gallery" / f"{name}.md"))
