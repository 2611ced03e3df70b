"""Limits on each cost-to-go's slope in the prices: the Lipschitz constants of saddle cuts.

That slope is the expected quantity traded from then on, each times what a unit of today's price
still adds to the price then. So it follows from limits on those quantities.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup, children_first
from msplan.deadline import watched
from msplan.lowering.exogenous.price_stages import PriceProcess
from msplan.lowering.intervals import Range, range_of
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Varying
from msplan.lowering.variants import with_free_state, without_cost
from msplan.solvers.stage_solver import StageSolver
from msplan.tolerances import NEGLIGIBLE, SIGNIFICANT

_MOST_GENERATORS = 300
_MOST_SWEEPS = 5000  # Round a cycle.
_STEEPEST = 1e12  # In the scaled model. A limit beyond it counts as none.


class _Slopes(NamedTuple):
    """Two sets that hold the slopes: a box, and `centre + generators @ u` with |u| <= 1.

    Under lags of mixed signs, a box alone would grow exponentially with the horizon.
    """

    box: Range
    centre: Floats
    generators: Floats

    @classmethod
    def zero(cls, count: int) -> "_Slopes":
        return cls(Range(np.zeros(count), np.zeros(count)), np.zeros(count), np.zeros((count, 0)))


def price_slopes(model: LoweredModel, groups: dict[int, NodeGroup]) -> dict[int, Range]:
    """By group name, for the prices that the group passes on."""
    ordered = children_first(groups)
    processes = {
        n: s.process for n, s in model.stages.items() if isinstance(s.process, PriceProcess)
    }
    children = sorted({child for group in ordered for child in group.children})
    own = {c: _in_stage(model, c, processes[c]) for c in watched(children, "Bounding slopes")}
    found = {group.name: _Slopes.zero(len(processes[group.name].passed)) for group in ordered}
    for _ in range(_MOST_SWEEPS):
        unsettled = []
        for group in ordered:
            parts = []
            for child, chance in model.children(group.name):
                process, later = processes[child], groups.get(child)
                places = np.equal.outer(
                    processes[group.name].passed, group.picks[child][process.incoming]
                )
                parts.append(_mapped(_of_box(own[child]), chance * places[None], np.ones(1)))
                if later is not None:
                    moves = places @ process.listed_following.slopes.transpose(0, 2, 1)
                    weights = model.definition.stages[child].probabilities
                    discount = model.definition.discounts[child]
                    parts.append(_mapped(found[later.name], chance * discount * moves, weights))
            old, found[group.name] = found[group.name], _summed(parts)
            if not np.allclose(old.box, found[group.name].box, NEGLIGIBLE / 1000, 0):
                unsettled.append(group.name)
        if not (unsettled and model.graph.is_cyclic):
            return {name: _widened(slopes.box) for name, slopes in found.items()}
    return {
        name: Range(one.centre * 0 - np.inf, one.centre * 0 + np.inf) for name, one in found.items()
    }


def _widened(box: Range) -> Range:
    """Against rounding, and what a cycle's last sweep left out."""
    sizes = np.abs(np.nan_to_num(box, posinf=0.0, neginf=0.0)).max(axis=0, initial=0.0)
    low, high = (side + sign * SIGNIFICANT * sizes for side, sign in zip(box, (-1, 1), strict=True))
    return Range(np.where(box.low == 0, 0.0, low), np.where(box.high == 0, 0.0, high))


def _of_box(box: Range) -> _Slopes:
    with np.errstate(invalid="ignore"):
        return _Slopes(box, (box.low + box.high) / 2, np.diag((box.high - box.low) / 2))


def _mapped(slopes: _Slopes, matrices: Floats, chances: Floats) -> _Slopes:
    """The mean of `matrices[outcome] @ slope`, where the slope may differ by outcome."""
    count, (_, rows, columns) = len(chances), matrices.shape
    ends = range_of(sparse.csr_array(matrices.reshape(count * rows, columns)), slopes.box)
    box = Range(*(chances @ side.reshape(count, rows) for side in ends))
    if not np.isfinite(slopes.generators).all():
        return _of_box(box)
    mean = np.tensordot(chances, matrices, 1)
    spread = np.tensordot(chances, np.abs(matrices - mean), 1) @ np.abs(slopes.generators).sum(
        axis=1
    )
    return _Slopes(
        box, mean @ slopes.centre, np.hstack([mean @ slopes.generators, np.diag(spread)])
    )


def _summed(parts: list[_Slopes]) -> _Slopes:
    low, high = np.sum([part.box for part in parts], axis=0)
    generators = np.hstack([part.generators for part in parts])
    if not np.isfinite(generators).all() or np.abs(generators).max(initial=0) > _STEEPEST:
        return _of_box(
            Range(
                np.where(low < -_STEEPEST, -np.inf, low), np.where(high > _STEEPEST, np.inf, high)
            )
        )
    centre, radius = np.sum([part.centre for part in parts], axis=0), np.abs(generators).sum(axis=1)
    generators = generators[:, np.argsort(-np.abs(generators).sum(axis=0))]
    kept, rest = np.split(generators[:, generators.any(axis=0)], [_MOST_GENERATORS], axis=1)
    box = Range(np.maximum(low, centre - radius), np.minimum(high, centre + radius))
    return _Slopes(box, centre, np.hstack([kept, np.diag(np.abs(rest).sum(axis=1))]))


def _in_stage(model: LoweredModel, node: int, process: PriceProcess) -> Range:
    """Of the mean slope of the stage's own cost in its incoming prices."""
    stage, count = process.stage, len(process.incoming)
    program, outcomes = stage.program, len(stage.table)
    slopes = np.zeros((outcomes * count, program.varying.width))
    slopes[:, process.priced] = np.vstack([one.T for one in process.listed_numbers.slopes])
    quantities, columns = slopes[:, program.varying.span("cost")], program.varying.at("cost")

    symbols = np.empty(program.columns, np.int64)
    symbols[stage.column_of[stage.column_of >= 0]] = np.flatnonzero(stage.column_of >= 0)
    limits = Range(*(side[symbols[columns]] for side in stage.analysis.ranges))
    ends = np.array(range_of(sparse.csr_array(quantities), limits))
    bare, kept = without_cost(program)
    if bare.nonlinear is None and np.isinf(ends).any():  # The constraints may set the limits.
        bare = replace(bare, varying=Varying(bare.varying.positions | {"cost": columns}))
        states = Range(*(side.copy() for side in model.incoming_ranges[node]))
        states.low[process.incoming] = states.high[process.incoming] = process.numbers.prices
        sides, rows = np.nonzero(np.isinf(ends))
        signs = 1.0 - 2.0 * sides
        table = np.hstack([stage.table[rows // count][:, kept], signs[:, None] * quantities[rows]])
        found = StageSolver(with_free_state(bare, states), table).solve_all(np.empty(0))
        ends[sides, rows] = signs * np.where(found.status == 0, found.bound, -np.inf)
    ends += slopes[:, program.varying.span("constant")].sum(axis=1)
    chances = stage.definition.probabilities
    return Range(*(chances @ side.reshape(outcomes, count) for side in ends))
