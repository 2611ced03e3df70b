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
from msplan.policy import text
from msplan.policy.policy import Policy, trained
from msplan.runs.difference import model_difference
from msplan.simulation.result import Simulation
from msplan.simulation.simulate import Plan, follow
from msplan.tolerances import FEASIBILITY

LEVELS = (0.1, 0.01, 0.001, 0.0001)
_EFFORT = ("recourse_solves", "stationarity", "violation")


@dataclass(eq=False, repr=False)
class Comparison:
    """Comes from `ms.compare`.

    `table` has a row a policy. `differences` has a row a pair: `policy` minus `baseline`, with the
    paired 95% interval and whether that tells them apart. `levels` has the iterations and seconds
    that each policy's training took to come `within` a share of the best bound.
    """

    policies: dict[str, Policy]
    simulations: dict[str, Simulation]
    table: pd.DataFrame
    differences: pd.DataFrame
    levels: pd.DataFrame

    @property
    def verdict(self) -> str:
        """Which policy did best, or that the paths cannot say."""
        minimises = next(iter(self.policies.values())).sense == "minimize"
        best = self.table["mean"].idxmin() if minimises else self.table["mean"].idxmax()
        pairs = self.differences
        pairs = pairs[(pairs.policy == best) | (pairs.baseline == best)]
        others = pairs.policy.where(pairs.policy != best, pairs.baseline)
        tied, beaten = list(others[~pairs.distinct]), list(others[pairs.distinct])
        paths = f"on these {next(iter(self.simulations.values())).paths:,} paths"
        better = "costs less" if minimises else "earns more"
        beats = f"{best} {better} than {_listed(beaten)}" if beaten else ""
        if not tied:
            return f"{beats} {paths}."
        alike = _listed([name for name in self.policies if name in (best, *tied)])
        return f"{alike} cannot be told apart {paths}." + f" {beats}." * bool(beaten)

    def _tables(self) -> Iterator[tuple[str, list[str], list[list[str]]]]:
        """Each table's title, header and rows, as text."""
        word = "cost" if next(iter(self.policies.values())).sense == "minimize" else "profit"
        extra = [name for name in _EFFORT if name in self.table]
        header = ["policy", "bound", f"simulated {word}", "iterations", "seconds", "stopped by"]
        rows = [
            [
                *(
                    name,
                    text.number(row["bound"]),
                    text.estimate(row["mean"], (row["low"], row["high"])),
                ),
                *(
                    f"{row['iterations']:,}",
                    f"{row['seconds']:,.2f}",
                    row["status"].replace("_", " "),
                ),
                *(
                    text.number(float(row[key]), 8 if key.endswith("solves") else 2)
                    for key in extra
                ),
            ]
            for name, row in self.table.iterrows()
        ]
        yield "Policies", [*header, *(name.replace("_", " ") for name in extra)], rows
        yield (
            "Paired differences, on the same paths",
            ["pair", f"difference in {word}"],
            [
                [
                    f"{pair.policy} - {pair.baseline}",
                    text.estimate(pair.difference, (pair.low, pair.high)),
                ]
                for pair in self.differences.itertuples()
            ],
        )
        if len(self.levels):
            yield (
                "Iterations, and seconds, to come near the best bound",
                ["within", *self.levels.policy.unique()],
                [
                    [f"{100 * within:g}%", *map(_reached, level.iterations, level.seconds)]
                    for within, level in self.levels.groupby("within", sort=False)
                ],
            )

    def __repr__(self) -> str:
        tables = [f"{title}\n{text.columns(head, rows)}" for title, head, rows in self._tables()]
        return "\n\n".join([*tables, self.verdict])

    def _repr_html_(self) -> str:
        tables = [text.markup_table(*table) for table in self._tables()]
        return "".join(tables) + text.markup(self.verdict, [])


def _reached(iterations: float, seconds: float) -> str:
    return "not reached" if np.isnan(iterations) else f"{iterations:,.0f} in {seconds:,.2f} s"


def compare(
    policies: Mapping[str, Policy],
    paths: int = 1000,
    seed: int = 0,
    *,
    exact: bool = False,
    scenarios: Any = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> Comparison:
    """Simulate named policies on the same paths.

    Their models may differ, so long as they have the same uncertainty or `scenarios` is given.
    """
    if not isinstance(policies, Mapping) or len(policies) < 2:
        raise InputError("compare takes two or more policies by name, as in {'a': a, 'b': b}.")
    policies = {str(name): policy for name, policy in policies.items()}
    _require_comparable(policies, sampled=scenarios is None, fresh=not exact)
    plan = Plan(paths, seed, exact, scenarios)
    simulations = {
        name: follow(policy, plan, workers, scheduler, keep_records=False)
        for name, policy in policies.items()
    }
    rows = {name: _row(policy, simulations[name]) for name, policy in policies.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
    pairs = [_difference(simulations, *names) for names in combinations(policies, 2)]
    return Comparison(policies, simulations, table, pd.DataFrame(pairs), _levels(policies))


def _require_comparable(policies: dict[str, Any], *, sampled: bool, fresh: bool) -> None:
    for name, policy in policies.items():
        if not isinstance(policy, Policy):
            raise InputError(f"{name!r} is not a policy from ms.train or ms.load.")
    (first, one), *others = policies.items()
    for name, other in others:
        if other.sense != one.sense:
            raise InputError(f"{first!r} and {name!r} differ in sense: one maximises.")
        if sampled and _some_draws(trained(one).definition, fresh) != _some_draws(
            trained(other).definition, fresh
        ):
            raise InputError(
                f"{first!r} and {name!r} have different graphs or outcomes, so they share no "
                "sampled paths. Compare them on a table of scenarios."
            )


def _some_draws(definition: ModelDefinition, fresh: bool) -> list:
    """What the first paths meet. Two models with the same uncertainty agree on it."""
    depths = 2 * len(definition.stages) if definition.graph.is_cyclic else None
    paths = sampled_paths(definition, 0, 0, depths, fresh=fresh)
    tables = [
        np.append(definition.stages[node].outcomes, definition.stages[node].probabilities.round(12))
        for node in definition.reachable
        if not (fresh and definition.stages[node].can_draw_fresh)
    ]
    arcs = [definition.graph.root, *(node.children for node in definition.graph.nodes)]
    chances = np.array([chance for each in arcs for _, chance in each])
    arrays = (paths.nodes, paths.listed, *paths.values.values(), *tables, chances.round(12))
    return [hash(array.tobytes()) for array in arrays]


def _row(policy: Policy, result: Simulation) -> dict[str, Any]:
    return {
        "method": policy.method,
        "status": policy.status,
        "bound": np.nan if policy.bound is None else policy.bound,
        "mean": result.mean,
        "low": result.interval[0],
        "high": result.interval[1],
        "iterations": policy.iterations,
        "seconds": policy.seconds,
        **{name: policy.details[name] for name in _EFFORT if name in policy.details},
    }


def _difference(simulations: dict[str, Simulation], baseline: str, name: str) -> dict[str, Any]:
    one, other = simulations[name], simulations[baseline]
    paired = one.costs - other.costs
    mean = float(np.average(paired, weights=one.probabilities))
    low, high = (mean, mean) if one.exact else mean_interval(paired)
    noise = FEASIBILITY * max(np.abs(one.costs).mean(), 1e-9)
    distinct = bool(low > noise or high < -noise)
    return {
        "policy": name,
        "baseline": baseline,
        "difference": mean,
        "low": low,
        "high": high,
        "distinct": distinct,
    }


def _levels(policies: dict[str, Policy]) -> pd.DataFrame:
    """Only for policies of one model: other bounds are on other problems."""
    bounded = {name: policy for name, policy in policies.items() if policy.bound is not None}
    definitions = [trained(policy).definition for policy in bounded.values()]
    rows = []
    if len(bounded) > 1 and all(not model_difference(definitions[0], d) for d in definitions[1:]):
        sign = definitions[0].sign
        best = max(sign * (policy.bound or 0.0) for policy in bounded.values())
        for within in LEVELS:
            level = best - within * abs(best)
            for name, policy in bounded.items():
                reached = policy.log[sign * policy.log.bound >= level]
                first = reached[["iteration", "seconds"]].min()
                rows.append((within, sign * level, name, first.iteration, first.seconds))
    return pd.DataFrame(rows, columns=["within", "bound", "policy", "iterations", "seconds"])


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
