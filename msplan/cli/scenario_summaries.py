"""What the `msplan scenarios` commands print."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msplan.cli.output import say, say_json
from msplan.scenarios import PAR, Graph, History


@dataclass(frozen=True)
class Summary:
    text: str
    facts: dict[str, Any]
    table: pd.DataFrame | None = None

    def show(self, as_json: bool, out: Path | None = None) -> None:
        if as_json:
            say_json(self.facts | ({"out": out} if out else {}))
            return
        say(self.text)
        if self.table is not None:
            say(f"\n{self.table.to_string(float_format='{:.6g}'.format, max_rows=60)}\n")
        if out:
            say(f"Saved to {out}.")


def of_history(history: History) -> Summary:
    means = (
        pd.DataFrame(history.steps, columns=list(history.series))
        .groupby(np.arange(len(history.steps)) % history.period + 1)
        .mean()
    )
    recorded = (~np.isnan(history.steps)).sum(axis=0).tolist()
    first, last = history.years[0], history.years[-1]
    span = f"{first} to {last}" if first else f"{len(history.years):,} cycles"
    named = f" ({history.seasons}, from {history.start})" if history.seasons else ""
    return Summary(
        f"{len(recorded)} series, {span}, period {history.period}{named}, "
        f"{sum(recorded):,} values. Means:",
        {
            "series": history.series,
            "period": history.period,
            "seasons": history.seasons,
            "start": history.start,
            "years": [first, last],
            "values": recorded,
            "means": means.to_numpy(),
        },
        means.rename_axis(columns="season"),
    )


def of_par(model: PAR) -> Summary:
    form = "non-negative" if model.nonnegative else "additive"
    orders = pd.DataFrame(model.orders.T, list(model.series), range(1, model.period + 1))
    return Summary(
        f"Fitted a PAR model in {form} form. States added to a stage: "
        f"{model.orders.max(axis=0).clip(1).sum()}. Orders:",
        {**model.to_dict(), "period": model.period, "orders": model.orders.tolist()},
        orders.rename_axis(columns="season"),
    )


def of_moments(moments: pd.DataFrame) -> Summary:
    moments = moments.assign(season=moments.season + 1).dropna()
    sizes = moments.z.abs()
    return Summary(
        f"{(sizes <= 2).sum()} of {len(sizes)} statistics are within two standard errors of "
        "history's. The furthest of each kind:",
        {
            "statistics": len(sizes),
            "within_two_errors": int((sizes <= 2).sum()),
            "moments": moments,
        },
        moments.loc[sizes.groupby(moments.statistic, sort=False).idxmax()].set_index("statistic"),
    )


def of_paths(table: pd.DataFrame) -> Summary:
    paths, stages = table.path.nunique(), table.t.nunique()
    series = [name for name in table if name not in ("path", "t")]
    return Summary(
        f"{paths:,} paths of {stages} stages, for {', '.join(series)}.",
        {"paths": paths, "stages": stages, "series": series},
    )


def of_graph(graph: Graph) -> Summary:
    widths = list(Counter(node.t for node in graph.nodes).values())
    ending = "without end" if graph.is_cyclic else f"{widths[-1]:,} in the last"
    return Summary(
        f"{len(graph.nodes):,} nodes in {len(widths)} stages, {ending}. Distance from the paths "
        f"to their nodes: {graph.distance:.3g} standard deviations.",
        {
            "nodes": len(graph.nodes),
            "stages": len(widths),
            "nodes_by_stage": widths,
            "cyclic": graph.is_cyclic,
            "series": graph.series,
            "distance": graph.distance,
        },
    )


def of_outcomes(table: pd.DataFrame, distance: float | None) -> Summary:
    series = list(table.columns[:-1])
    lost = "" if distance is None else f" Distance lost (Wasserstein-1): {distance:.4g}."
    return Summary(
        f"{len(table):,} outcomes of {', '.join(series):.200}.{lost}",
        {"outcomes": len(table), "series": series, "distance": distance},
    )
