"""Figures of whole paths: their costs, the paired differences, and the reliability achieved."""

from collections.abc import Iterator

import numpy as np

from msplan.arrays import Floats
from msplan.report import drawing
from msplan.report.drawing import BLUE, INK, ORANGE, Chart, Panel, dots, line
from msplan.report.study import Study
from msplan.simulation.compare import Comparison
from msplan.simulation.result import Simulation, in_currency

_MOST_STEPS, _MOST_CONSTRAINTS, _MOST_PAIRS = 400, 12, 28


def charts(study: Study) -> Iterator[Chart]:
    if study.comparison is not None:
        yield _differences(study, study.comparison)
    if any(result.reliability for result in study.simulations.values()):
        yield _reliability(study)
    costs = np.concatenate([[], *(result.costs for result in study.simulations.values())])
    costs = costs[np.isfinite(costs)]
    if len(costs) > len(study.simulations) and np.ptp(costs) > 1e-9 * np.abs(costs).max():
        window = _window(costs)
        yield _distribution(study, window, is_cut=bool(np.ptp(window) < np.ptp(costs)))
        yield _exceedance(study, window)


def _window(costs: Floats) -> Floats:
    """The range to draw. A handful of extreme paths must not squeeze the rest into a corner."""
    ends, usual = np.array([costs.min(), costs.max()]), np.quantile(costs, [0.005, 0.995])
    is_far = np.abs(ends - usual) > np.ptp(usual) / 2
    return np.where(is_far, usual, ends) if np.ptp(usual) > 1e-6 * np.ptp(ends) else ends


def _weights(result: Simulation) -> Floats:
    given = result.probabilities
    return np.full(result.paths, 1 / result.paths) if given is None else given / given.sum()


def _total_axis(study: Study) -> dict:
    discounted = ", discounted" * bool(study.definition.discounts.min() < 1)
    title = f"Total {study.word} of a path{discounted}{in_currency(study.definition)}"
    return drawing.titled(title, showgrid=False)


def _distribution(study: Study, window: Floats, *, is_cut: bool) -> Chart:
    paths = max(result.paths for result in study.simulations.values())
    middles, width = np.linspace(
        window[0], window[1], int(np.clip(1.5 * paths**0.5, 21, 41)), retstep=True
    )
    edges, traces = np.append(middles - width / 2, middles[-1] + width / 2), []
    for at, (name, result) in enumerate(study.simulations.items()):
        shares = np.histogram(result.costs.clip(*window), edges, weights=_weights(result))[0]
        if study.comparison is not None:
            x, y = np.repeat(edges, 2), np.pad(np.repeat(shares, 2), 1)
            fill = {"fill": "tozeroy", "fillcolor": drawing.tint(drawing.colour_of(at), 0.1)}
            traces.append(line(x, y, name, digits=10, **drawing.stroke_of(at)) | fill)
            continue
        bars = {"x": drawing.numbers(middles, 10), "y": drawing.numbers(shares), "name": ""}
        look = {"marker": {"color": drawing.tint(BLUE, 0.55)}, "showlegend": False}
        height = [0, 1.05 * shares.max()]
        traces += [
            {"type": "bar", **bars, **look},
            line([result.mean] * 2, height, "Mean", INK, digits=10),
            line(
                [result.cvar()] * 2, height, "Mean of the worst 5%", ORANGE, dash="dash", digits=10
            ),
        ]
    y_axis = drawing.titled("Share of paths", tickformat=".1~%", hoverformat=".2~%")
    side = "right" if study.minimises else "left"
    beyond = " (an end bar also holds the few paths beyond it)" * is_cut
    return Chart(
        "distribution",
        f"Distribution of the {study.word}",
        f"The height is how often a total occurs, and a long tail to the {side} means rare but "
        f"bad futures{beyond}.",
        drawing.figure([Panel(traces, x=_total_axis(study), y=y_axis)], bargap=0.06),
        wide=False,
    )


def _exceedance(study: Study, window: Floats) -> Chart:
    traces = []
    for at, (name, result) in enumerate(study.simulations.items()):
        best_first = np.argsort(study.definition.sign * result.costs)
        worse = np.append(1, 1 - np.cumsum(_weights(result)[best_first])).clip(0)
        totals = result.costs[np.append(best_first[0], best_first)]
        kept = np.unique(np.rint(np.linspace(0, result.paths, _MOST_STEPS)).astype(int))
        named = name if study.comparison is not None else ""
        trace = line(totals[kept], worse[kept], named, digits=10, **drawing.stroke_of(at))
        trace["line"]["shape"] = "hv" if len(kept) > result.paths else "linear"
        traces.append(trace)
    x_axis = _total_axis(study) | {"range": drawing.padded(window[0], window[1], 0.03)}
    beyond = "higher" if study.minimises else "lower"
    y_axis = drawing.titled(f"Chance of a {beyond} total", tickformat=".0%", hoverformat=".1%")
    return Chart(
        "exceedance",
        "Chance of exceeding a budget" if study.minimises else "Chance of missing a target",
        f"Pick an amount on the horizontal axis, and read off the chance that the {study.word} "
        f"turns out {beyond}.",
        drawing.figure([Panel(traces, x=x_axis, y=y_axis)]),
        wide=False,
    )


def _differences(study: Study, comparison: Comparison) -> Chart:
    pairs = comparison.differences[:_MOST_PAIRS]
    bars = drawing.whiskers(pairs.difference, pairs.low, pairs.high)
    traces = [
        line([0, 0], [-0.5, len(pairs) - 0.5], "No difference", INK, width=1, dash="dash"),
        dots(pairs.difference, range(len(pairs)), "Mean, with its 95% interval", error_x=bars),
    ]
    labels = [f"{pair.policy} minus {pair.baseline}" for pair in pairs.itertuples()]
    ends = np.nan_to_num([0, *pairs.difference, *pairs.low, *pairs.high], posinf=0, neginf=0)
    reach = max(np.abs(ends).max(), 1e-6 * comparison.table["mean"].abs().max())
    title = f"Difference in {study.word}{in_currency(study.definition)}"
    x_axis = drawing.titled(title, range=drawing.padded(-reach, reach))
    panel = Panel(traces, x=x_axis, y=drawing.listing(labels))
    side = "Left" if study.minimises else "Right"
    omitted = f" (the first {len(pairs)} pairs)" * (len(pairs) < len(comparison.differences))
    return Chart(
        "differences",
        "Differences on the same paths",
        f"{side} of the dashed line the first policy of a pair does better, and an interval that "
        f"crosses the line cannot tell the two apart{omitted}.",
        drawing.figure([panel], height=30 + 30 * len(pairs)),
    )


def _reliability(study: Study) -> Chart:
    names = list({name: 0 for r in study.simulations.values() for name in r.reliability})
    panels = []
    for name in names[:_MOST_CONSTRAINTS]:
        found = {
            p: r.reliability[name] for p, r in study.simulations.items() if name in r.reliability
        }
        reached = np.array([(one.probability, *one.interval, one.target) for one in found.values()])
        places = np.arange(len(found))
        targets = drawing.pieces(reached[:, [3, 3]]), drawing.pieces(places[:, None] + [-0.5, 0.5])
        bars = drawing.whiskers(*reached.T[:3])
        traces = [
            line(*targets, "Target", ORANGE, dash="dash"),
            dots(
                reached[:, 0],
                places,
                "ReliabilityEstimate, with its 95% interval",
                error_x=bars,
                cliponaxis=False,
            ),
        ]
        is_chance = next(iter(found.values())).kind == "chance"
        meaning = (
            "chance of holding, higher is safer"
            if is_chance
            else "buffered chance of failing, lower is safer"
        )
        window = np.clip(np.array(drawing.padded(reached.min(), reached.max(), 0.5)), 0, 1).tolist()
        x_axis = {"tickformat": ".4~%", "hoverformat": ".4~%", "range": window}
        panels.append(Panel(traces, f"{name}: {meaning}", x_axis, drawing.listing(list(found))))
    omitted = f" (the first {len(panels)} of {len(names):,})" * (len(panels) < len(names))
    return Chart(
        "reliability",
        "Reliability achieved",
        "Each constraint as tested on the simulated paths: it is clearly met, or clearly missed, "
        f"only if the whole interval is on one side of the target{omitted}.",
        drawing.figure(panels, columns=1, height=30 + 28 * len(study.simulations)),
    )
