"""A policy's cuts for use elsewhere: as a table, and as the ending of another model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from msplan.arrays import Bools, Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.cut_values import highest_cuts
from msplan.errors import InputError, warn
from msplan.model.ending import Ending, slope_column
from msplan.policy.inputs import stage_nodes
from msplan.policy.outgoing import OutgoingState
from msplan.policy.trained import TrainedModel
from msplan.random_streams import Stream, generator

_TANGENTS = 1000  # For a function that is not a plain maximum of affine cuts.
_NEAREST = 1e-4  # Tangents lie from this share of a state's range to all of it from visited states.


class AffineCuts(NamedTuple):
    """One node's `intercepts + slopes @ x`, in the model's sense. `x` has the elements `names`."""

    node: int
    names: list[str]
    intercepts: Floats
    slopes: Floats
    is_feasibility: Bools


def cut_table(trained: TrainedModel) -> pd.DataFrame:
    tables = []
    for cuts in affine_cuts(trained):
        node = trained.definition.graph.nodes[cuts.node]
        columns = {
            "t": node.t,
            "regime": node.regime,
            "kind": np.where(cuts.is_feasibility, "feasibility", "optimality"),
            "intercept": cuts.intercepts,
            **dict(zip(map(slope_column, cuts.names), cuts.slopes.T, strict=True)),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def affine_cuts(trained: TrainedModel) -> Iterator[AffineCuts]:
    """The constant lower bound is a cut like the others."""
    trained.require_plain_cuts("A table or file of cuts")
    functions, sign = trained.result.costs_to_go, trained.definition.sign
    if any(f.cuts.coefficients[:, f.states : f.lifted].any() for f in set(functions.values())):
        raise InputError(
            "This policy's cuts are in the binary digits of its integer states, so they have no "
            "slope by state. Give the policy itself to end_with, or train with "
            "integer_cuts='strengthened'."
        )
    if not all(map(_is_affine, functions.values())):
        warn(
            "This policy's cuts are quadratic or one for each outcome, so these are tangents to "
            "their sum: valid, but a little weaker. For the cuts themselves, train with the method "
            "sddp and multi_cut=False."
        )
    for node, function in sorted(functions.items()):
        outgoing = OutgoingState.of(trained.model, node)
        ending = _as_ending(function, outgoing.names)
        intercepts, slopes = ending.intercepts, ending.slopes[:, : function.states]
        is_feasibility = np.count_nonzero(ending.thetas, axis=1) == 0
        if not _is_affine(function):
            tangents = _tangents(function, _around_visited(trained, node, outgoing))
            intercepts = np.append(tangents[:, 0], intercepts[is_feasibility])
            slopes = np.vstack([tangents[:, 1:], slopes[is_feasibility]])
            is_feasibility = np.arange(len(intercepts)) >= len(tangents)
        yield AffineCuts(
            node, outgoing.names, sign * intercepts + 0.0, sign * slopes + 0.0, is_feasibility
        )


def _is_affine(function: CostToGo) -> bool:
    return function.parts == 1 and not len(function.factor)


def _around_visited(trained: TrainedModel, node: int, outgoing: OutgoingState) -> Floats:
    """States that are dense where the policy goes, and reach over the whole range."""
    rng, low, high = generator(0, Stream.CUT_TABLE, node), outgoing.lower, outgoing.upper
    visited = trained.visited.get(node, np.clip(0.0, low, high)[None])
    centres = visited[rng.integers(len(visited), size=_TANGENTS)]
    reach = np.where(np.isfinite(high - low), high - low, outgoing.sizes + np.abs(centres))
    shares = _NEAREST ** (rng.random((_TANGENTS, 1)) ** 2)
    return np.clip(centres + shares * reach * rng.uniform(-1, 1, centres.shape), low, high)


def _tangents(function: CostToGo, states: Floats) -> Floats:
    """A row each, without repeats: the intercept, and then the slopes."""
    values, slopes, _ = highest_cuts(function, states)
    slopes = slopes + states @ function.factor.T @ function.factor
    intercepts = values + function.quadratic(states) - np.vecdot(slopes, states)
    distinct = np.unique(slopes, axis=0, return_index=True)[1]
    return np.column_stack([intercepts, slopes])[distinct]


def endings(trained: TrainedModel, t: int) -> dict[int, Ending]:
    """Stage `t`'s cost-to-go, whole, by regime."""
    trained.require_plain_cuts("end_with")
    functions, nodes = trained.result.costs_to_go, trained.definition.graph.nodes
    found = {
        nodes[node].regime: _as_ending(functions[node], OutgoingState.of(trained.model, node).names)
        for node in stage_nodes(trained.definition, t)
        if node in functions
    }
    if not found:
        raise InputError(f"Stage {t} is that policy's last, so it has no cuts. Give an earlier t=.")
    return found


def _as_ending(function: CostToGo, names: list[str]) -> Ending:
    rows, intercepts = function.cuts.coefficients, function.cuts.intercepts
    if function.lower_bound > -np.inf:
        floors = np.eye(function.parts, rows.shape[1], function.lifted)
        rows = np.vstack([floors, rows])
        intercepts = np.append(np.full(function.parts, function.lower_bound), intercepts)
    slopes, thetas = -rows[:, : function.lifted], rows[:, function.lifted :]
    return Ending(names, intercepts, slopes, thetas, function.factor, function.bits, is_cost=True)
