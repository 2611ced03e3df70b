"""`ms.compare`: policies on the same paths, so that their differences are measured in pairs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from msplan.core.sample_paths import sampled_paths
from msplan.core.statistics import mean_interval
from msplan.errors import InputError
from msplan.model.definition import ModelDefinition
from msplan.model.model import Model
from msplan.policy import text
from msplan.policy.policy import Policy, trained
from msplan.simulation.baseline import UserRule
from msplan.simulation.levels import levels_table
from msplan.simulation.result import Simulation, in_currency, records_of
from msplan.simulation.simulate import Plan, follow
from msplan.simulation.subject import Subject, subject_of
from msplan.tolerances import FEASIBILITY

_EFFORT = ("recourse_solves", "stationarity", "violation")
_RULE = "rule"  # Its `method`.
_TRIAL_PATHS = 100  # Enough to tell two models' draws apart.
TextTable = tuple[str, list[str], list[list[str]]]


@dataclass(eq=False, repr=False)
class Comparison:
    """Policies and rules on the same paths, from `ms.compare`.

    Attributes
    ----------
    table : DataFrame
        A row for each policy or rule.
    differences : DataFrame
        A row a pair: `policy` minus `baseline`, with the paired 95% interval and whether that tells
        them apart, and the `saving` that this is, also as a share of the baseline's mean.
    levels : DataFrame
        The iterations and seconds that each policy's training took to prove a bound `within` a
        share of the best policy's value.
    policies, simulations : dict
        What was compared, and its `Simulation`, by name.
    notes : list of str
        Sentences that you should read.
    """

    policies: dict[str, Policy | UserRule]
    simulations: dict[str, Simulation]
    table: pd.DataFrame
    differences: pd.DataFrame
    levels: pd.DataFrame
    notes: list[str]

    @property
    def verdict(self) -> str:
        """Which policy did best, or that the paths cannot say."""
        minimises = _definition(self).sign > 0
        best = self.table["mean"].idxmin() if minimises else self.table["mean"].idxmax()
        pairs = self.differences
        pairs = pairs[(pairs.policy == best) | (pairs.baseline == best)]
        others = pairs.policy.where(pairs.policy != best, pairs.baseline)
        tied, beaten = list(others[~pairs.distinct]), list(others[pairs.distinct])
        count = next(iter(self.simulations.values())).paths
        paths = f"on these {count:,} paths" if count > 1 else "on this one path"
        better = "costs less" if minimises else "earns more"
        beats = f"{best} {better} than {_listed(beaten)}" if beaten else ""
        if not tied:
            return f"{beats} {paths}."
        alike = _listed([name for name in self.policies if name in (best, *tied)])
        return f"{alike} cannot be told apart {paths}." + (f" {beats}." if beaten else "")

    def __repr__(self) -> str:
        tables = [f"{title}\n{text.columns(head, rows)}" for title, head, rows in text_tables(self)]
        return "\n\n".join([*tables, "\n".join([self.verdict, *self.notes])])

    def _repr_html_(self) -> str:
        tables = [text.markup_table(*table) for table in text_tables(self)]
        return "".join(tables) + text.markup(self.verdict, [], self.notes)


def _definition(comparison: Comparison) -> ModelDefinition:
    return records_of(next(iter(comparison.simulations.values()))).definition


def text_tables(comparison: Comparison) -> Iterator[TextTable]:
    """Each table's title, header and rows."""
    definition, levels = _definition(comparison), comparison.levels
    word, gain = ("cost", "saving") if definition.sign > 0 else ("profit", "gain")
    money = word + in_currency(definition)
    extra = [name for name in _EFFORT if name in comparison.table]
    header = ["policy", "bound", f"simulated {money}", "iterations", "seconds", "stopped by"]
    rows = [_cells(name, row, extra) for name, row in comparison.table.iterrows()]
    if averse := _risk_averse(comparison.policies):
        header.insert(3, "mean of the worst 5%")
        for cells, (name, result) in zip(rows, comparison.simulations.items(), strict=True):
            cells.insert(3, text.number(result.cvar(0.05)))
            if name in averse and not np.isnan(comparison.table.bound[name]):
                cells[1] += " (risk-adjusted)"
    yield "Policies", [*header, *(name.replace("_", " ") for name in extra)], rows
    rows = [
        [
            f"{pair.policy} - {pair.baseline}",
            text.estimate(pair.difference, (pair.low, pair.high)),
            percentage(pair.saving_share),
        ]
        for pair in comparison.differences.itertuples()
    ]
    yield "Paired differences, on the same paths", ["pair", f"difference in {money}", gain], rows
    if levels.iterations.notna().any():
        rows = [
            [f"{100 * within:g}%", *map(_reached, level.iterations, level.seconds)]
            for within, level in levels.groupby("within", sort=False)
        ]
        title = f"Iterations, and seconds, to prove a bound near the best policy's {word}"
        yield title, ["within", *levels.policy.unique()], rows


def _risk_averse(policies: Mapping[str, Policy | UserRule]) -> set[str]:
    return {
        name
        for name, policy in policies.items()
        if isinstance(policy, Policy) and not trained(policy).definition.is_risk_neutral
    }


def _cells(name: str, row: pd.Series, extra: list[str]) -> list[str]:
    training = [f"{row['iterations']:,}", f"{row['seconds']:,.2f}", row["status"].replace("_", " ")]
    return [
        name,
        text.number(row["bound"]),
        text.estimate(row["mean"], (row["low"], row["high"])),
        *(["-"] * len(training) if row["method"] == _RULE else training),
        *(text.number(float(row[key]), 8 if key.endswith("solves") else 2) for key in extra),
    ]


def percentage(share: float) -> str:
    return "-" if np.isnan(share) else f"{text.number(100 * share, 3)}%"


def _reached(iterations: float, seconds: float) -> str:
    return "not reached" if np.isnan(iterations) else f"{iterations:,.0f} in {seconds:,.2f} s"


def compare(
    policies: Mapping[str, Policy | UserRule],
    paths: int = 1000,
    seed: int = 0,
    *,
    exact: bool = False,
    scenarios: Any = None,
    model: Model | None = None,
    start: int = 0,
    state: Mapping[str, Any] | None = None,
    regime: int | str | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> Comparison:
    """Simulate policies and rules on the same paths, and give their paired differences.

    Parameters
    ----------
    policies : dict
        Two or more policies or rules, by name. Their models may differ, so long as they have the
        same uncertainty or `scenarios` is given.
    paths, seed, exact, scenarios
        The paths, as for `ms.simulate`.
    model : Model, optional
        The model in which all decide. By default, a rule decides in the first policy's.
    start, state, regime, workers, scheduler
        As for `ms.simulate`.

    Examples
    --------
    >>> def greedy(t, state, outcome):
    ...     return {"hydro": min(150, state["volume"] + outcome["inflow"])}
    >>> comparison = ms.compare({"plan": policy, "greedy": greedy}, exact=True)
    >>> round(comparison.differences.saving[0])
    5833
    """
    if not isinstance(policies, Mapping) or len(policies) < 2:
        raise InputError("compare takes two or more policies by name, as in {'a': a, 'b': b}.")
    policies = {str(name): policy for name, policy in policies.items()}
    for name, policy in policies.items():
        if not (isinstance(policy, Policy) or callable(policy)):
            raise InputError(f"{name!r} is not a policy from ms.train or ms.load, nor a rule.")
    learned = {name: policy for name, policy in policies.items() if isinstance(policy, Policy)}
    rules = [name for name in policies if name not in learned]
    first = next(iter(learned.values()), None)
    subjects = {
        name: subject_of(policy, model, start, state, regime, beside=first)
        for name, policy in policies.items()
    }
    _require_comparable(subjects, sampled=scenarios is None, fresh=not exact)
    plan = Plan(paths, seed, exact, scenarios, adds_rest=not rules)  # A rule has no cuts to add.
    simulations = {
        name: follow(subject, plan, workers, scheduler, keep_records=bool(rules))
        for name, subject in subjects.items()
    }
    rows = {name: _row(learned.get(name), simulations[name]) for name in policies}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
    pairs = [_difference(simulations, *names) for names in combinations([*rules, *learned], 2)]
    levels, notes = levels_table(learned, simulations), list(_notes(learned))
    return Comparison(policies, simulations, table, pd.DataFrame(pairs), levels, notes)


def _notes(policies: dict[str, Policy]) -> Iterator[str]:
    for name, policy in policies.items():
        functions = trained(policy).result.costs_to_go.values()
        if policy.method == "dasc" and functions and not any(len(f.factor) for f in functions):
            yield f"In {name}, DASC found no curvature, so its cuts are the affine cuts of SDDP."


def _require_comparable(subjects: dict[str, Subject], *, sampled: bool, fresh: bool) -> None:
    (first, one), *others = ((name, x.trained.definition) for name, x in subjects.items())
    for name, other in others:
        if other.sign != one.sign:
            raise InputError(f"{first!r} and {name!r} differ in sense: one maximises.")
        if one.currency and other.currency and one.currency != other.currency:
            raise InputError(
                f"{first!r} counts in {one.currency}, but {name!r} in {other.currency}."
            )
        if sampled and other is not one and _some_draws(one, fresh) != _some_draws(other, fresh):
            raise InputError(
                f"{first!r} and {name!r} have different graphs or outcomes, so they share no "
                "sampled paths. Compare them on a table of scenarios."
            )


def _some_draws(definition: ModelDefinition, fresh: bool) -> list:
    """What the first paths meet. Two models with the same uncertainty agree on it."""
    depths = 2 * len(definition.stages) if definition.graph.is_cyclic else None
    paths = sampled_paths(definition, 0, 0, depths, fresh=fresh, count=_TRIAL_PATHS)
    tables = [
        np.append(definition.stages[node].outcomes, definition.stages[node].probabilities.round(12))
        for node in definition.reachable
        if not (fresh and definition.stages[node].can_draw_fresh)
    ]
    arcs = [definition.graph.root, *(node.children for node in definition.graph.nodes)]
    chances = np.array([chance for each in arcs for _, chance in each])
    arrays = (paths.nodes, paths.listed, *paths.values.values(), *tables, chances.round(12))
    return [hash(array.tobytes()) for array in arrays]


def _row(policy: Policy | None, result: Simulation) -> dict[str, Any]:
    """With no policy, of a rule."""
    row = {"method": _RULE, "status": "", "bound": np.nan, "mean": result.mean}
    row |= {"low": result.interval[0], "high": result.interval[1], "iterations": 0, "seconds": 0.0}
    if policy is not None:
        row |= {
            name: getattr(policy, name) for name in ("method", "status", "iterations", "seconds")
        }
        row |= {name: policy.details[name] for name in _EFFORT if name in policy.details}
        if policy.bound is not None and records_of(result).subject.is_as_trained:
            row["bound"] = policy.bound
    return row


def _difference(simulations: dict[str, Simulation], baseline: str, name: str) -> dict[str, Any]:
    one, other = simulations[name], simulations[baseline]
    paired = one.costs - other.costs
    mean = float(np.average(paired, weights=one.probabilities))
    low, high = (mean, mean) if one.exact else mean_interval(paired, one.probabilities)
    noise = FEASIBILITY * max(np.abs(one.costs).mean(), 1e-9)
    saving = -records_of(one).definition.sign * mean + 0.0
    return {
        "policy": name,
        "baseline": baseline,
        "difference": mean,
        "low": low,
        "high": high,
        "distinct": bool(low > noise or high < -noise),
        "saving": saving,
        "saving_share": saving / abs(other.mean) if abs(other.mean) > noise else np.nan,
    }


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
