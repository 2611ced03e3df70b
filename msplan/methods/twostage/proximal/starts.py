"""Where the search for a design begins."""

from collections.abc import Iterator

import numpy as np

from msplan import deadline
from msplan.arrays import Floats
from msplan.errors import InfeasibleError, mistake
from msplan.lowering.starts import inside
from msplan.methods.twostage.proximal.statement import DesignProblem
from msplan.model.tape import Op
from msplan.random_streams import Stream, generator
from msplan.solvers.interface import Status

TRIES = 30


def first_point(statement: DesignProblem, solver: str) -> Floats:
    """A point of the region at which the cost and the rows are defined."""
    first = statement.first
    stage, scale = first.stage.definition, first.decision(first.scale)
    line = None
    for guess in _guesses(statement, scale):
        deadline.check()
        try:
            nearest = statement.region.nearest(guess, scale, solver)
        except InfeasibleError:
            raise first.error(Status.INFEASIBLE) from None
        if (point := statement.region.restored(nearest, scale, solver)) is None:
            continue
        undefined = [
            one.block.line
            for one in statement.requirements
            if one.tail.probabilities @ np.isinf(one.tail.rows.largest(point))
            > (one.tail.mass if one.kind == "chance" else 0.0)
        ]
        if not undefined and np.isfinite(statement.cost(point).value):
            return point
        line = next(iter(undefined), stage.cost_line or stage.variables[0].line)
    if line is None:
        lines = ", ".join(block.line for block in statement.equalities)
        raise InfeasibleError(
            f"No point was found that meets the first stage's nonlinear equalities ({lines}) "
            "within its other limits. If there is one, give a start= near it."
        )
    raise mistake(
        "This is undefined or infinite at every starting point tried. Check each log, root and "
        "division, and give the first stage's variables a start= at which they are defined.",
        line,
    )


def _guesses(statement: DesignProblem, scale: Floats) -> Iterator[Floats]:
    """The user's start; elsewhere the middle of the bounds, since zero so often has no slope."""
    first, region = statement.first, statement.region
    stage = first.stage.definition
    given = stage.start[stage.tape.symbols(Op.VARIABLE)]
    plain = first.decision(first.start)
    guess = inside(plain, region.lower, region.upper)
    boxed = region.upper - region.lower <= scale
    guess[boxed] = (region.lower[boxed] + region.upper[boxed]) / 2
    guess = np.where(np.isnan(given), guess, given)
    yield guess
    yield plain
    rng = generator(0, Stream.PROXIMAL)
    for attempt in range(TRIES):
        step = rng.normal(size=len(guess)) * np.where(boxed, 0.5, 1.5**attempt) * scale
        yield guess + (np.abs(step) if attempt % 2 == 0 else step)
