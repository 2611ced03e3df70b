"""An inner approximation of a cost-to-go: the convex hull of some points and rays."""

from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats, Ints, changed
from msplan.core.cost_to_go import spread
from msplan.lowering.program import Part, Program

_CONSTANTS: tuple[Part, ...] = ("constant", "lower", "upper", "row_lower", "row_upper")


class Interpolation(NamedTuple):
    """The cost-to-go is at most `values` at `points`. Along each of `rays` it rises by at most its
    entry of `rates`, from any state. Beyond their hull nothing is known, so it counts as infinite.
    """

    points: Floats
    values: Floats
    rays: Floats
    rates: Floats

    def attach(self, program: Program, outgoing: Ints, discount: float) -> Program:
        """The outgoing state is a mixture of the points, plus any amounts of the rays."""
        is_point = np.append(np.ones(len(self.points)), np.zeros(len(self.rays)))
        costs = discount * np.append(self.values, self.rates)
        program = program.with_columns(costs, 0 * is_point, is_point + np.inf)
        states, sides = len(outgoing), np.eye(1, len(outgoing) + 1)[0]
        mixing = np.vstack([is_point, np.vstack([self.points, self.rays]).T])
        rows = np.hstack([-np.eye(states + 1, states, -1), mixing])
        columns = np.append(outgoing, np.arange(program.columns - len(costs), program.columns))
        return program.with_rows(spread(rows, columns, program.columns), sides, sides)

    def recession(self) -> "Interpolation":
        """How it grows far out: the rays alone, from zero."""
        return self._replace(points=np.zeros((1, self.rays.shape[1])), values=np.zeros(1))


def recession(program: Program, table: Floats) -> tuple[Program, Floats]:
    """A linear program with all its finite bounds at zero, and its table of outcomes.

    Its value at an incoming state `d` limits how fast the program's own can rise along `d`.
    """
    table = table.copy()
    for part in _CONSTANTS:
        table[:, program.varying.span(part)] = 0.0
    sides: dict[str, Floats] = {side: getattr(program, side) for side in _CONSTANTS[1:]}
    zeroed = {side: np.where(np.isfinite(values), 0.0, values) for side, values in sides.items()}
    return changed(program, constant=0.0, **zeroed), table
