"""The Lagrangian dual of a stage with integers, with respect to its incoming state.

Bounded integer states are spelled out in bits, on which Lagrangian cuts are tight.
"""

from collections import Counter, defaultdict, deque
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from msplan.arrays import Bools, Floats, Ints
from msplan.core.cost_to_go import CostToGo, with_bits
from msplan.core.node_groups import NodeGroup
from msplan.core.subproblem import Subproblem
from msplan.lowering.intervals import Range
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.more_varying import MoreVarying
from msplan.lowering.variants import with_free_state, without_cost
from msplan.methods.sddp.cuts import Tangents
from msplan.solvers.highs.runs import LOOSE, load_dense, opened, run
from msplan.solvers.interface import Solutions, Status
from msplan.tolerances import FEASIBILITY, NEGLIGIBLE, OPTIMAL_GAP

MOST_BITS = 64
_MOST_ROUNDS = 50
_POOL_SIZE = 10  # Solutions kept for an outcome, and twice the state's size more.
_SLIGHT = 0.02  # Of what a cut lacks. A rise by less is not worth a search.
_STEP_PRICE = 1e-4  # A change of slope must gain this share of what it could at best.


def has_duality_gap(model: LoweredModel) -> bool:
    """Whether a stage with integers reads a continuous state, which cuts cannot make up for."""
    stages = model.definition.stages
    return any(
        model.stages[child].program.is_integer
        and not stages[node].integer[link.symbols[picks]].all()
        for node, link in model.links.items()
        for child, picks in link.picks.items()
        if node != ROOT
    )


class WholeStates:
    """The state elements that are integer wherever they are passed on, and their ranges."""

    def __init__(self, model: LoweredModel) -> None:
        self._links = model.links
        count = 1 + max(link.elements.max(initial=-1) for link in model.links.values())
        self.is_whole = np.ones(count, bool)
        self.low, self.high = np.full(count, np.inf), np.full(count, -np.inf)
        for node, link in model.links.items():
            if node != ROOT:
                stage, at = model.definition.stages[node], link.elements
                self.is_whole[at] &= stage.integer[link.symbols]
                self.low[at] = np.minimum(self.low[at], np.ceil(stage.lower[link.symbols]))
                self.high[at] = np.maximum(self.high[at], np.floor(stage.upper[link.symbols]))

    def whole(self, node: int) -> Bools:
        return self.is_whole[self._links[node].elements]

    def binary(self, node: int) -> Bools:
        at = self._links[node].elements
        return self.is_whole[at] & (self.low[at] >= 0) & (self.high[at] <= 1)

    def bits(self, node: int) -> Ints:
        """As `CostToGo.bits`. States with the fewest digits come first, up to `MOST_BITS`."""
        at = self._links[node].elements
        width = self.high[at] - self.low[at]
        chosen = np.flatnonzero(self.is_whole[at] & (width > 1) & (width < 2**16))
        digits = np.floor(np.log2(width[chosen])).astype(np.int64) + 1
        rows = np.column_stack([chosen, self.low[at][chosen], digits]).astype(np.int64)
        rows = rows[np.argsort(digits, kind="stable")]
        return rows[np.cumsum(rows[:, 2]) <= MOST_BITS]


class LagrangianDual:
    """Prices a free copy of a child's incoming state, in place of fixing it.

    `positions` are where that copy lies in the parent's lifted state. A dual that is `costless`
    has cuts that are at most 0 wherever the child is feasible.
    """

    def __init__(
        self, child: Subproblem, box: Range, picks: Ints, whole: Bools, bits: Ints, costless: bool
    ) -> None:
        states, starts = len(picks), len(whole) + np.cumsum(bits[:, 2]) - bits[:, 2]
        read = np.isin(bits[:, 0], picks)
        own = bits[read]
        own[:, 0] = [np.flatnonzero(picks == element)[0] for element in own[:, 0]]
        digits = [
            np.arange(start, start + n) for start, n in zip(starts[read], own[:, 2], strict=True)
        ]
        self.positions = np.concatenate([picks, *digits])

        program, table = child.program, child.stage.table
        if costless:
            program, kept = without_cost(program)
            table = table[:, kept]
        program = with_free_state(program, box)
        program = replace(program, integer=np.append(whole[picks], program.integer[states:]))
        program = with_bits(program, np.arange(states), own)
        self._copy = np.append(np.arange(states), np.arange(child.program.columns, program.columns))
        priced = MoreVarying(program, ("cost",), self._copy)
        self._table, self._prices = priced.widened(table), priced.places["cost"]
        self._solver = child.solver_for(priced.program, self._table)
        self._child, self._later = child, None if costless else child.cost_to_go
        self._pools: dict[int, deque[tuple[float, Floats, Floats]]] = defaultdict(
            lambda: deque(maxlen=_POOL_SIZE + 2 * len(self._copy))
        )
        self._feasibility_cuts = 0

    def solve(self, outcomes: Ints, slopes: Floats | float) -> Solutions:
        table = self._table[outcomes]
        table[:, self._prices] -= slopes
        return self._solver.solve_in_order(np.empty((1, 0)), table)

    def strengthen(
        self, outcomes: Ints, point: Floats, cuts: Tangents, targets: Floats
    ) -> Tangents:
        """Raise valid cuts as far as they go with their slopes."""
        values = self._evaluate(outcomes, point, cuts.slopes)[0]
        return Tangents(np.maximum(values, cuts.values), cuts.slopes)

    def maximise(self, outcomes: Ints, point: Floats, cuts: Tangents, targets: Floats) -> Tangents:
        """Raise valid cuts toward `targets`, the stage's true values, by cutting planes.

        Every solution bounds the dual from above, at any trial state. So those of earlier
        searches start its model, and often show with no solve that a cut can rise no further.
        """
        values, slopes = cuts.values.copy(), cuts.slopes.copy()
        models = [
            [(target, point), *self._recalled(outcome)]
            for outcome, target in zip(outcomes.tolist(), targets, strict=True)
        ]
        trials = slopes.copy()

        def has_next(i: int) -> bool:
            costs, copies = map(np.array, zip(*models[i], strict=True))
            step = _next_step(self._highs, costs, point - copies, slopes[i], values[i])
            if step is not None:
                trials[i] = slopes[i] + step
            return step is not None

        rising = list(filter(has_next, range(len(outcomes))))
        for _ in range(_MOST_ROUNDS):
            if not rising:
                break
            found = zip(
                rising, *self._evaluate(outcomes[rising], point, trials[rising]), strict=True
            )
            rising = []
            for i, value, cost, copy in found:
                if value == -np.inf:
                    trials[i] = (trials[i] + slopes[i]) / 2
                    rising.append(i)
                    continue
                if value > values[i]:
                    values[i], slopes[i] = value, trials[i]
                # Where the model was right, a search that may stop at a gap can add no more.
                top = min(known + trials[i] @ (point - at) for known, at in models[i])
                is_news = top - cost - trials[i] @ (point - copy) > OPTIMAL_GAP * (1 + abs(top))
                models[i].append((cost, copy))
                if is_news and has_next(i):
                    rising.append(i)
        return Tangents(values, slopes)

    @cached_property
    def _highs(self) -> Any:
        return opened(LOOSE | {"presolve": "off"})

    def _evaluate(self, outcomes: Ints, point: Floats, slopes: Floats) -> tuple[Floats, ...]:
        """The cuts' values at `point`, or -inf; and the cost and the copy that limit each."""
        found = self.solve(outcomes, slopes)
        copies, is_solved = found.primal[:, self._copy], found.status == Status.OPTIMAL
        costs = found.objective + np.vecdot(slopes, copies)
        for i in np.flatnonzero(is_solved):
            cost, passed = costs[i], copies[i, :0]
            if self._later is not None and self._child.lazy is not None:
                passed, thetas = np.split(
                    found.primal[i, self._child.lazy.columns], [self._later.lifted]
                )
                cost -= self._child.discount * thetas[0]
            pool = self._pools[int(outcomes[i])]
            if not any(cost == known and (copies[i] == copy).all() for known, copy, _ in pool):
                pool.append((cost, copies[i], passed))
        return np.where(is_solved, found.bound + slopes @ point, -np.inf), costs, copies

    def _recalled(self, outcome: int) -> list[tuple[float, Floats]]:
        """Earlier solutions' copies, with their costs under today's cuts."""
        later, discount = self._later, self._child.discount
        if (own := self._child.cost_to_go) and len(own.feasibility) != self._feasibility_cuts:
            self._feasibility_cuts = len(own.feasibility)
            self._pools.clear()
        return [
            (cost if later is None else cost + discount * later.thetas(passed)[0], copy)
            for cost, copy, passed in self._pools[outcome]
        ]


class LagrangianDuals:
    """One worker's duals, each built when it is first needed."""

    def __init__(self, model: LoweredModel, subproblems: dict[int, Subproblem]) -> None:
        self._model = model
        self._subproblems = subproblems
        self._duals: dict[tuple[int, int, bool], LagrangianDual] = {}
        self.shortfalls: dict[int, float] = defaultdict(float)
        """By group, how far the cuts were below the integers' value at the last search."""
        self.misses = Counter[int]()
        """By group, the trial states since strengthening last made enough progress."""

    @cached_property
    def _states(self) -> WholeStates:
        return WholeStates(self._model)

    def of(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, *, costless: bool = False
    ) -> LagrangianDual:
        if (key := (group.name, child, costless)) not in self._duals:
            self._duals[key] = LagrangianDual(
                self._subproblems[child],
                self._model.incoming_ranges[child],
                group.picks[child],
                self._states.whole(group.name),
                cost_to_go.bits,
                costless,
            )
        return self._duals[key]

    def is_binary(self, group: NodeGroup) -> bool:
        return bool(self._states.binary(group.name).all())

    def is_never_feasible(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, outcome: int
    ) -> bool:
        dual = self.of(group, cost_to_go, child, costless=True)
        return bool(dual.solve(np.array([outcome]), 0.0).status[0] == Status.INFEASIBLE)

    def exclusion(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, outcome: int, state: Floats
    ) -> tuple[Floats, float] | None:
        """A row that cuts off a lifted state at which only its integers make a child infeasible.

        There is none if the state lies between feasible ones, which no binary state does.
        """
        dual = self.of(group, cost_to_go, child, costless=True)
        point, row = cost_to_go.lift(state)[dual.positions], np.zeros(cost_to_go.lifted)
        flat = Tangents(np.zeros(1), np.zeros((1, len(point))))
        (value,), (slope,) = dual.maximise(np.array([outcome]), point, flat, np.ones(1))
        if value > NEGLIGIBLE * np.abs(slope).max(initial=0):
            row[dual.positions] = -slope
            return row, value - float(slope @ point)
        picks = group.picks[child]
        if self._states.binary(group.name)[picks].all():
            row[picks] = 1 - 2 * np.round(state[picks])
            return row, 1 + float(row[picks] @ np.round(state[picks]))
        return None


def _next_step(
    highs: Any, costs: Floats, offsets: Floats, slope: Floats, value: float
) -> Floats | None:
    """The least change of slope that takes the dual's model to its top; None if that is `value`.

    `costs[0]` is the target. The answer is only a proposal, so it needs no verification.
    """
    size, room = len(slope), costs + offsets @ slope - value
    offsets = np.where(np.abs(offsets) > FEASIBILITY, offsets, 0.0)
    prices = _STEP_PRICE * np.abs(offsets).max(axis=0) + NEGLIGIBLE
    rows = np.hstack([-offsets, offsets, np.ones((len(costs), 1))])
    lower = np.append(np.zeros(2 * size), -np.inf)
    load_dense(highs, np.concatenate([prices, prices, [-1.0]]), lower, rows, room)
    if run(highs) != Status.OPTIMAL:
        return None
    up, down, (gain,) = np.split(np.array(highs.getSolution().col_value), [size, 2 * size])
    least = max(OPTIMAL_GAP * (1 + abs(value)), _SLIGHT * (costs[0] - value))
    return up - down if gain > least else None
