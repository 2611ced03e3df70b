"""Figures of the training log: convergence, and what a two-stage search watches."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from msplan.policy.policy import Policy, trained
from msplan.report import drawing
from msplan.report.drawing import BLUE, INK, ORANGE, Chart, Panel, Trace, dots, line
from msplan.report.study import Study
from msplan.simulation.levels import best_cost, gaps
from msplan.simulation.result import in_currency
from msplan.tolerances import ROUNDING

_MOST_POINTS, _FEW = 600, 25
_AXES = {"iteration": ("iteration", "Iteration"), "time": ("seconds", "Seconds")}

# A figure's name: the log's columns that may hold it, its title, and how to read it.
_WATCHED = {
    "violation": (
        ("violation",),
        "Constraint violation",
        "How far each iteration's decision is from meeting its constraints; zero is feasible",
    ),
    "sample_size": (
        ("sample_size", "samples"),
        "Sample size",
        "How many outcomes each iteration drew; a larger sample makes its step less noisy",
    ),
    "stationarity": (
        ("residual",),
        "Distance from stationarity",
        "Near zero, no small change to the decision improves it",
    ),
    "step": (
        ("step",),
        "Step length",
        "How far each iteration moved the decision; steps shrink as the search settles",
    ),
}


def charts(study: Study) -> Iterator[Chart | str]:
    logs = {name: policy.log for name, policy in study.policies.items()}
    if any(_has(log, "bound") or _has(log, "objective") for log in logs.values()):
        yield from (_convergence(study, by) for by in _AXES)
    if study.comparison is not None and len(study.comparison.levels):
        yield from filter(None, (_distance(study, by) for by in _AXES))
    yield from filter(None, (_watched(logs, name) for name in _WATCHED))
    if study.is_plan and trained(study.policy).result.decision is not None:
        yield from _unlogged(study)


def _unlogged(study: Study) -> Iterator[str]:
    """In words, what this method's log has no column for."""
    log, details, stages = study.policy.log, study.policy.details, study.definition.stages
    if "violation" in details and not _has(log, "violation"):
        yield f"The final decision's constraint violation is {details['violation']:.3g}."
    count = sum(len(stage.probabilities) for stage in stages[1:])
    is_logged = any(_has(log, column) for column in _WATCHED["sample_size"][0])
    if len(stages) == 2 and count > 1 and not is_logged:
        kind = "sampled" if stages[1].is_sampled else "listed"
        yield f"The sample size was fixed, at {count:,} {kind} outcomes."


def _has(log: pd.DataFrame, column: str) -> bool:
    return column in log and bool(np.isfinite(log[column]).any())


def thinned(log: pd.DataFrame) -> pd.DataFrame:
    """The first and last rows stay, and more of the early ones, where most happens."""
    if len(log) <= _MOST_POINTS:
        return log
    early = np.geomspace(1, len(log), _MOST_POINTS // 3)
    even = np.linspace(1, len(log), 2 * _MOST_POINTS // 3)
    return log.iloc[np.unique(np.rint(np.append(early, even)).astype(int)) - 1]


def _curve(log: pd.DataFrame, x: str, y: str, name: str, colour: str, dash: str = "solid") -> Trace:
    log = thinned(log[np.isfinite(log[y])])
    mode = "lines+markers" if len(log) <= _FEW else "lines"
    return line(log[x], log[y], name, colour, dash=dash, digits=10, mode=mode)


def _x_axis(by: str, logs: list[pd.DataFrame]) -> dict:
    if by == "time":
        return drawing.titled("Seconds", showgrid=False, rangemode="tozero")
    return drawing.counting("Iteration", [1, max(map(len, logs))])


def _convergence(study: Study, by: str) -> Chart:
    column, logs = _AXES[by][0], [policy.log for policy in study.policies.values()]
    if study.is_plan:
        traces = list(_own_traces(study, study.policy, column))
    else:
        traces = []
        for at, (name, policy) in enumerate(study.policies.items()):
            for y in [y for y in ("bound", "objective") if _has(policy.log, y)][:1]:
                stroke = drawing.stroke_of(at)
                traces.append(_curve(policy.log, column, y, f"{name}: {y}", **stroke))
    y_axis = drawing.titled(study.word.capitalize() + in_currency(study.definition))
    caption = _how_to_read(study, logs)
    if by == "time":
        caption = "The same against the clock, which shows what more time would be likely to buy"
    if window := _settled_range(traces):
        y_axis["range"] = window
        caption += " (double-click to see the values off the scale)"
    if max(map(len, logs)) > _MOST_POINTS:
        caption += f"; the log is thinned to at most {_MOST_POINTS} points"
    drawn = drawing.figure([Panel(traces, x=_x_axis(by, logs), y=y_axis)])
    return Chart(f"convergence_by_{by}", f"Convergence by {by}", f"{caption}.", drawn, wide=False)


def _own_traces(study: Study, policy: Policy, x: str) -> Iterator[Trace]:
    log = policy.log
    if _has(log, "simulated"):
        shown = thinned(log)
        colour = drawing.tint(ORANGE, 0.3 if len(log) > _FEW else 0.7)
        yield dots(shown[x], shown.simulated, "Training paths", colour, size=4 + (len(log) <= _FEW))
        if len(log) > _FEW:
            window = max(len(log) // 8, 10)
            mean = log.simulated.rolling(window, min_periods=window // 2).mean()
            if mean.notna().any():
                yield _curve(log.assign(mean=mean), x, "mean", "Running mean", ORANGE)
    if _has(log, "objective"):
        yield _curve(log, x, "objective", "Objective", ORANGE if _has(log, "bound") else BLUE)
    if _has(log, "bound"):
        yield _curve(log, x, "bound", "Lower bound" if study.minimises else "Upper bound", BLUE)
    if policy.objective is not None and not _has(log, "objective"):
        value, ends = policy.objective, policy.interval
        bars = {"error_y": drawing.whiskers(value, *ends, colour=INK)} if ends else {}
        yield dots(log[x].iloc[-1], value, "Final policy", INK, digits=10, **bars)


def _how_to_read(study: Study, logs: list[pd.DataFrame]) -> str:
    moves = "rises" if study.minimises else "falls"
    if not any(_has(log, "bound") for log in logs):
        return f"The {study.word} of each iteration's decision, as the method saw it at the time"
    if not study.is_plan:
        return f"Each proven bound {moves} toward its optimum, and sooner is better"
    if not _has(logs[0], "simulated"):
        return "The optimum lies between the proven bound and the objective"
    if not study.is_risk_neutral:
        return (
            f"The proven bound on the risk-adjusted {study.word} {moves} and levels off; the "
            "sampled paths carry no risk adjustment, so they need not meet it"
        )
    return (
        f"The proven bound {moves} toward the optimum, and training is nearly done when the "
        "training paths average about the same"
    )


def _settled_range(traces: list[Trace]) -> list[float | None] | None:
    """Where the first iterations or a few wild paths would flatten the rest, a range without."""
    series = [np.array([y for y in trace["y"] if y is not None]) for trace in traces]
    if max(map(len, series)) < 12:
        return None
    later = [
        np.quantile(y[len(y) // 8 :], [0.1, 0.9] if trace["mode"] == "markers" else [0, 1])
        for y, trace in zip(series, traces, strict=True)
        if len(y)
    ]
    kept = np.concatenate(later)
    is_flattened = 0 < 2.5 * np.ptp(kept) < np.ptp(np.concatenate(series))
    is_noise = np.ptp(kept) < 1e-4 * np.abs(kept).max()
    return drawing.padded(kept.min(), kept.max(), 0.25) if is_flattened and not is_noise else None


def _distance(study: Study, by: str) -> Chart | None:
    bounded = {name: p for name, p in study.policies.items() if p.bound is not None}
    column, best, traces = _AXES[by][0], best_cost(bounded, study.simulations), []
    for at, (name, policy) in enumerate(study.policies.items()):
        share = gaps(policy, best)
        log = policy.log.assign(distance=share.where(share > 0))
        if _has(log, "distance"):
            traces.append(_curve(log, column, "distance", name, **drawing.stroke_of(at)))
    if not traces:
        return None
    x_axis = _x_axis(by, [policy.log for policy in study.policies.values()])
    percent = {"tickformat": ".2~p", "hoverformat": ".3~p"}
    y_axis = _log_axis(traces) | drawing.titled("Gap", **percent)
    return Chart(
        f"distance_by_{by}",
        f"Gap from each bound to the best policy's {study.word}, by {by}",
        f"Lower is better, on a log scale. A line levels off where that {study.word} is itself "
        "uncertain or short of the optimum, and ends where its gap closes.",
        drawing.figure([Panel(traces, x=x_axis, y=y_axis)]),
        wide=False,
    )


def _log_axis(traces: list[Trace]) -> dict:
    values = [y for trace in traces for y in trace["y"] if y]
    decades = np.log10(max(values) / min(values))
    ticks = {"dtick": int(np.ceil(decades / 7))} if decades > 1.5 else {}
    return {"type": "log", "exponentformat": "e", "hoverformat": ".3~g", **ticks}


def _watched(logs: dict[str, pd.DataFrame], name: str) -> Chart | None:
    columns, title, caption = _WATCHED[name]
    traces = [
        _curve(log, "iteration", column, policy * (len(logs) > 1), **drawing.stroke_of(at))
        for at, (policy, log) in enumerate(logs.items())
        for column in columns
        if _has(log, column)
    ]
    if name == "violation":
        traces = [trace | {"y": [y * (y > ROUNDING) for y in trace["y"]]} for trace in traces]
    values = np.array([y for trace in traces for y in trace["y"]])
    positive = values[values > 0]
    if not traces or (name != "violation" and not len(positive)):
        return None
    y_axis: dict = {"rangemode": "tozero"}
    if not len(positive):
        y_axis = {"range": [-0.1, 1], "tickvals": [0]}
        caption = "The line stays at zero: every iteration's decision met its constraints"
    if len(positive) and positive.max() > 100 * positive.min():
        y_axis, floor = _log_axis(traces), float(positive.min()) / 10
        traces = [trace | {"y": [max(y, floor) for y in trace["y"]]} for trace in traces]
        caption += " (log scale" + ", with zeros at the foot" * (len(positive) < len(values)) + ")"
    panel = Panel(traces, x=_x_axis("iteration", list(logs.values())), y=y_axis)
    return Chart(name, title, f"{caption}.", drawing.figure([panel], height=190), wide=False)
