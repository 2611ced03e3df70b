"""`ms.value_table`: a state's marginal value by stage and level, over its whole range."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.cut_values import is_cut_off, values_at
from msplan.errors import InputError, warn
from msplan.methods.sddp.sweeps import Sweeps
from msplan.policy.inputs import stage_nodes
from msplan.policy.outgoing import OutgoingState
from msplan.policy.policy import Policy, trained
from msplan.policy.resumed_setup import resumed_setup
from msplan.policy.text import percent
from msplan.policy.trained import TrainedModel
from msplan.random_streams import Stream, generator
from msplan.settings import whole
from msplan.tolerances import NEGLIGIBLE
from msplan.validation import brief, did_you_mean

_progress = logging.getLogger("msplan.paths")
MAX_LEVELS = 10_000
# Training ends once no marginal value has moved by this share over two rounds. A value below
# `_SMALL` of the table's largest is measured against that, since its own share means little.
_SETTLED, _SMALL = 0.005, 0.01
_UNSETTLED = 0.02  # Of the table's largest value. A last move beyond this gets a warning.
_MOST_ROUNDS, _MOST_EFFORT = 12, 5e6  # The effort is half that of a default run.
_FEWEST_PATHS = 60  # So that the states between a few levels are trained too.


@dataclass(frozen=True)
class _Slice:
    """One node's `states`, a row a level, which differ only in one element."""

    node: int
    outgoing: OutgoingState
    element: int
    label: str
    states: Floats


def value_table(
    policy: Policy, name: str, *, levels: Any = 21, stages: int | Iterable[int] | None = None
) -> pd.DataFrame:
    """What a state is worth after each stage, at each level: the water values.

    A copy of the policy is first trained from these states, so that the figures hold where no path
    went. The policy itself is not changed.

    Parameters
    ----------
    policy : Policy
        A policy with cuts.
    name : str
        The state. Each of its elements is varied in turn, with all others at their simulated means.
    levels : int or array_like
        A count of levels over the state's bounds, or the levels themselves.
    stages : int or iterable of int, optional
        The stages to tabulate. By default, every stage that another follows.

    Returns
    -------
    DataFrame
        The columns `t`, `regime`, `label`, `level`, `cost_to_go` and `marginal_value`, as
        `policy.cost_to_go` and `policy.marginal_values` mean them. A model with a calendar or units
        adds `date` and the level's `unit`.

    Examples
    --------
    >>> table = ms.value_table(policy, "volume", levels=[0, 75, 175], stages=[1])
    >>> table.marginal_value.round().tolist()
    [150.0, 100.0, 0.0]
    """
    if not isinstance(policy, Policy):
        raise InputError(f"Expected a policy from ms.train or ms.load, not {brief(policy)}.")
    source = trained(policy).with_cuts
    source.require_cuts()
    slices = _slices(source, name, _read_levels(levels), _nodes(source, stages))
    functions = _trained_at(source, slices)
    _progress.debug("Trained: %d of %d", _MOST_ROUNDS, _MOST_ROUNDS)  # Clears the line.
    pieces = []
    for one in slices:
        node, function = source.definition.graph.nodes[one.node], functions[one.node]
        costs = np.where(is_cut_off(function, one.states), np.inf, values_at(function, one.states))
        pieces.append(
            {
                "t": np.full(len(costs), node.t),
                "regime": np.full(len(costs), node.regime),
                "label": np.full(len(costs), one.label, object),
                "level": one.states[:, one.element],
                "cost_to_go": source.definition.sign * costs + 0.0,
                "marginal_value": _marginal_values(one, function),
            }
        )
    table = pd.DataFrame({key: np.concatenate([x[key] for x in pieces]) for key in pieces[0]})
    if source.definition.calendar is not None:
        table["date"] = source.definition.calendar[table.t]
    if unit := source.definition.unit_names.get(name):
        table["unit"] = unit
    return table


def _read_levels(levels: Any) -> int | Floats:
    if isinstance(levels, Integral):
        return whole(levels, "levels", 2, most=MAX_LEVELS)
    try:
        numbers = np.array(levels, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not 0 < len(numbers) <= MAX_LEVELS or not np.isfinite(numbers).all():
        raise InputError(
            f"levels is a count, or a list of up to {MAX_LEVELS:,} finite numbers, not "
            f"{brief(levels)}."
        )
    return numbers


def _nodes(source: TrainedModel, stages: Any) -> list[int]:
    nodes = set(source.result.costs_to_go)
    if stages is not None:
        listed = stages if isinstance(stages, Iterable) else [stages]
        nodes &= {node for t in listed for node in stage_nodes(source.definition, t)}
    if not nodes:
        raise InputError("Nothing follows those stages, so they have no values. Give earlier ones.")
    return sorted(nodes)


def _slices(
    source: TrainedModel, name: str, levels: int | Floats, nodes: list[int]
) -> list[_Slice]:
    outgoing = {node: OutgoingState.of(source.model, node) for node in nodes}
    known = list(dict.fromkeys(block.name for one in outgoing.values() for block in one.places))
    if name not in known:
        raise InputError(
            f"No state {brief(name)} is passed on from those stages.{did_you_mean(name, known)} "
            f"The states are: {', '.join(known) or 'none'}."
        )
    means, ranges = _simulated(source)
    slices = []
    for node, state in outgoing.items():
        t = source.definition.graph.nodes[node].t
        centre = np.array([means.get((t, element), 0.0) for element in state.names])
        centre = np.clip(np.where(state.integer, centre.round(), centre), state.lower, state.upper)
        process = source.model.stages[node].process
        for block in (block for block in state.places if block.name == name):
            if process is not None and np.isin(state.places[block], process.passed).any():
                raise InputError(
                    f"{name!r} is a price or a belief, which value_table does not support. Name a "
                    "state that decisions move, or use policy.marginal_values."
                )
            for label, element in zip(block.labels, state.places[block].tolist(), strict=True):
                own = _levels_of(state, element, levels, ranges)
                states = np.tile(centre, (len(own), 1))
                states[:, element] = own
                if len(own):
                    slices.append(_Slice(node, state, element, label, states))
    if not isinstance(levels, int):
        used = {level for one in slices for level in one.states[:, one.element].tolist()}
        if unused := [level for level in levels.tolist() if level not in used]:
            raise InputError(
                f"{name!r} can never be {unused[0]:g}. Give levels within its bounds, and whole "
                "numbers for an integer state."
            )
    return slices


def _simulated(source: TrainedModel) -> tuple[dict[tuple[int, str], float], dict[str, Floats]]:
    """Each state element's mean at each stage, and its least and largest value at any."""
    seen, ends = defaultdict[tuple, list](list), defaultdict[str, list](list)
    for node, states in source.visited.items():
        names = OutgoingState.of(source.model, node).names
        for name, values in zip(names, states.T, strict=True):
            seen[source.definition.graph.nodes[node].t, name].append(values)
            ends[name] += [values.min(), values.max()]
    means = {key: float(np.concatenate(values).mean()) for key, values in seen.items()}
    return means, {name: np.array([min(x), max(x)]) for name, x in ends.items()}


def _levels_of(
    state: OutgoingState, element: int, levels: int | Floats, ranges: dict[str, Floats]
) -> Floats:
    """Where the state has no bound, a count of levels reaches as far as the simulated paths."""
    low, high, name = state.lower[element], state.upper[element], state.names[element]
    if not isinstance(levels, int):
        is_whole = (levels % 1 == 0) | ~state.integer[element]
        return levels[(low <= levels) & (levels <= high) & is_whole]
    if np.isinf(high - low):
        least, most = ranges.get(name, (np.inf, -np.inf))
        low, high = low if low > -np.inf else least, high if high < np.inf else most
        if not low < high:
            raise InputError(
                f"{name} has no bounds to spread levels over, and simulated paths show no range. "
                "Give the levels themselves, as a list."
            )
    if state.integer[element]:
        return np.unique(np.linspace(np.ceil(low), np.floor(high), levels).round()) + 0.0
    return np.unique(np.linspace(low, high, levels))


def _marginal_values(one: _Slice, function: CostToGo) -> Floats:
    values = one.outgoing.marginal_values(function, one.states, one.element)
    return np.where(is_cut_off(function, one.states), np.nan, values)


def _trained_at(source: TrainedModel, slices: list[_Slice]) -> dict[int, CostToGo]:
    """A copy of the policy's cuts, in the user's units, once the slices' slopes have settled."""
    model, functions = source.model, source.result.costs_to_go
    lengths = [len(one.states) for one in slices]
    paths = max(_FEWEST_PATHS, int(2 * np.bincount([one.node for one in slices], lengths).max()))
    setup, history = resumed_setup(source, _MOST_ROUNDS * paths), list[Floats]()
    sweeps = Sweeps(setup, generator(setup.seed, Stream.VALUE_TABLE))
    for done in range(_MOST_ROUNDS):
        _progress.debug("Training at those levels: %d of up to %d rounds", done, _MOST_ROUNDS)
        starts = _starts(source, slices, functions)
        sweeps.backward(starts, sweeps.forward(starts, paths), _MOST_EFFORT - sweeps.effort)
        functions = {
            node: sweeps.costs_to_go[node].in_units(
                1 / model.outgoing_units(node), 1 / model.units.cost
            )
            for node in {one.node for one in slices}
        }
        history.append(np.concatenate([_marginal_values(x, functions[x.node]) for x in slices]))
        recent = np.nan_to_num(history[-3:])
        sizes, moves = np.abs(recent[-1]), np.ptp(recent, axis=0)
        largest = max(sizes.max(), NEGLIGIBLE * model.units.cost / slices[0].outgoing.sizes.max())
        if len(history) > 2 and (moves <= _SETTLED * np.maximum(sizes, _SMALL * largest)).all():
            return functions
        if len(history) > 1 and sweeps.effort > _MOST_EFFORT:
            break
    last = np.abs(recent[-1] - recent[-2]) / largest
    if count := np.count_nonzero(last > _UNSETTLED):
        warn(
            f"{count:,} of the {len(last):,} marginal values had not settled: they last moved by "
            f"{percent(_UNSETTLED)} to {percent(last.max())} of the table's largest. Ask for fewer "
            "stages or levels, so that each gets more of the effort."
        )
    return functions


def _starts(
    source: TrainedModel, slices: list[_Slice], functions: dict[int, CostToGo]
) -> dict[int, Floats]:
    """Where each slope is read, in the units of the solves. A cut there gives the value too."""
    starts = defaultdict(list)
    for one in slices:
        units = source.model.outgoing_units(one.node)
        starts[one.node].append(
            one.outgoing.stepped(functions[one.node], one.states, one.element) / units
        )
        if one.outgoing.integer[one.element]:
            starts[one.node].append(one.states / units)
    return {node: np.concatenate(states) for node, states in starts.items()}
