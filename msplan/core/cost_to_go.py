"""A node's model of its cost-to-go: one quadratic plus the largest of many affine cuts.

Affine cuts are the case of no curvature, so SDDP and DASC share all of this.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints, changed
from msplan.lowering.program import Program
from msplan.solvers.interface import CutPool


@dataclass(eq=False)
class CostToGo:
    """The outer approximation of a cost-to-go function, at an outgoing state `x`.

    It is `|factor @ x|^2 / 2 + theta[0]`, with every `theta >= lower_bound`. Each cut is
    `coefficients @ [x, bits of x, theta] >= intercept`. There are `parts` thetas: one, or under
    multi-cut one more for each outcome or group. A cut with no theta is a feasibility cut. Each row
    of `bits` is (element of x, its least value, binary digits above that).

    Nodes with the same children, probabilities and risk share one such object.
    """

    factor: Floats
    lower_bound: float
    parts: int = 1
    bits: Ints = field(default_factory=lambda: np.empty((0, 3), np.int64))

    def __post_init__(self) -> None:
        self.states = self.factor.shape[1]
        self.lifted = self.states + sum(self.bits[:, 2].tolist())
        self.cuts = CutPool(np.arange(self.lifted + self.parts))
        self.feasibility: list[int] = []

    def add(self, coefficients: Floats, intercept: float) -> None:
        if coefficients[self.lifted] == 0 and not coefficients[self.lifted :].any():
            self.feasibility.append(self.cuts.count)
        self.cuts.append(coefficients, intercept)

    def extend(self, coefficients: Floats, intercepts: Floats) -> None:
        if np.count_nonzero(coefficients[:, self.lifted]) < len(intercepts):
            without_theta = ~coefficients[:, self.lifted :].any(axis=1)
            self.feasibility += (self.cuts.count + np.flatnonzero(without_theta)).tolist()
        self.cuts.extend(coefficients, intercepts)

    def copy(self) -> "CostToGo":
        cuts = self.cuts.holding(self.cuts.coefficients, self.cuts.intercepts)
        return changed(self, cuts=cuts, feasibility=self.feasibility.copy())

    def in_units(self, states: Floats, cost: float) -> "CostToGo":
        """The same function, where 1 stands for these amounts of each state and of cost."""
        factor = self.factor * (states / cost**0.5) if len(self.factor) else self.factor
        rows, intercepts = self.cuts.coefficients.copy(), self.cuts.intercepts / cost
        rows[:, : self.states] *= states
        rows[:, : self.lifted] /= cost
        if self.feasibility:
            sizes = row_sizes(rows[self.feasibility])
            rows[self.feasibility] /= sizes[:, None]
            intercepts[self.feasibility] /= sizes
        return changed(
            self,
            factor=factor,
            lower_bound=self.lower_bound / cost,
            cuts=self.cuts.holding(rows, intercepts),
            feasibility=self.feasibility.copy(),
        )

    def lift(self, state: Floats) -> Floats:
        """The state followed by its bits."""
        if not len(self.bits):
            return state
        digits = [
            (round(state[element] - least) >> np.arange(count)) & 1
            for element, least, count in self.bits
        ]
        return np.concatenate([state, *digits])

    def quadratic(self, states: Floats) -> Floats:
        images = states @ self.factor.T
        return np.vecdot(images, images) / 2

    def thetas(self, point: Floats) -> Floats:
        """The least thetas that the cuts allow at a lifted state."""
        rows = self.cuts.coefficients
        demanded = self.cuts.intercepts - rows[:, : self.lifted] @ point
        if self.feasibility:
            demanded[self.feasibility] = -np.inf
        if self.parts == 1:
            return demanded.max(initial=self.lower_bound, keepdims=True)
        mixing = rows[:, self.lifted] > 0
        thetas = np.full(self.parts, self.lower_bound)
        np.maximum.at(thetas, rows[~mixing, self.lifted :].argmax(axis=1), demanded[~mixing])
        if mixing.any():
            finite = np.maximum(thetas[1:], -1e300)  # An outcome with no cut yet has no weight.
            mixed = demanded[mixing] - rows[mixing, self.lifted + 1 :] @ finite
            thetas[0] = mixed.max(initial=self.lower_bound)
        return thetas

    def value(self, state: Floats) -> float:
        return float(self.thetas(self.lift(state))[0] + self.quadratic(state))

    def attach(self, program: Program, outgoing: Ints, discount: float) -> tuple[Program, CutPool]:
        """The program with this function in its cost, and the cuts as its lazy rows."""
        program = with_bits(program, outgoing, self.bits)
        cost = np.zeros(self.parts)
        cost[0] = discount
        program = program.with_columns(cost, np.full(self.parts, self.lower_bound), cost + np.inf)
        if len(self.factor):
            squares = spread(self.factor, outgoing, program.columns)
            program = program.with_squares(squares, np.full(len(self.factor), discount))
        added = self.lifted - self.states + self.parts
        columns = np.concatenate([outgoing, np.arange(program.columns - added, program.columns)])
        return program, _CutView(self.cuts, columns)


def row_sizes(rows: Floats) -> Floats:
    """The powers of two that bring each row's largest entry between 1 and 2."""
    return np.ldexp(0.5, np.frexp(np.abs(rows).max(axis=-1, initial=0.0))[1])


def with_bits(program: Program, columns: Ints, bits: Ints) -> Program:
    """The program with binary columns appended that spell out some of these columns."""
    if not len(bits):
        return program
    first, count = program.columns, int(bits[:, 2].sum())
    program = program.with_columns(np.zeros(count), np.zeros(count), np.ones(count))
    program.integer[first:] = True
    owners = np.repeat(np.eye(len(bits)), bits[:, 2], axis=1)
    digits = -owners * np.concatenate([2.0 ** np.arange(n) for n in bits[:, 2]])
    used = np.append(columns[bits[:, 0]], np.arange(first, first + count))
    rows = spread(np.hstack([np.eye(len(bits)), digits]), used, program.columns)
    return program.with_rows(rows, bits[:, 1].astype(float), bits[:, 1].astype(float))


def spread(rows: Floats, columns: Ints, width: int) -> sparse.csr_array:
    """Dense rows over some columns, as sparse rows over all."""
    row, column = np.nonzero(rows)
    return sparse.csr_array((rows[row, column], (row, columns[column])), shape=(len(rows), width))


class _CutView(CutPool):
    """A cost-to-go's cuts over one program's columns."""

    def __init__(self, cuts: CutPool, columns: Ints) -> None:
        self._cuts = cuts
        self.columns, self.counter = columns, cuts.counter

    @property
    def coefficients(self) -> Floats:
        return self._cuts.coefficients

    @property
    def intercepts(self) -> Floats:
        return self._cuts.intercepts

    @property
    def room(self) -> int:
        return self._cuts.room
