"""The rows that tie the value of an `ms.piecewise` term to its argument.

They depend on how the whole stage uses the value, and on the bounds of the states that it
receives, so they are written last, on a copy of the stage.
"""

from collections.abc import Sequence

import numpy as np

from msplan.arrays import Floats
from msplan.errors import SOURCE, mistake
from msplan.model.definition import Constraint, StageDefinition
from msplan.model.draft import Curve, Draft
from msplan.model.expression import Expression, Relation
from msplan.model.forms import ONE, stacked
from msplan.model.operand import Operand, fitted
from msplan.model.pushes import Pushes
from msplan.model.tape import Op, reads
from msplan.tolerances import ROUNDING


def with_curve_rows(
    draft: Draft, stage: StageDefinition, parents: Sequence[StageDefinition], *, is_first: bool
) -> Draft:
    """`stage` is `draft` finished without those rows."""
    low, high = _input_ranges(stage, parents, is_first=is_first)
    pushed = _pushes(stage, draft.curves)
    draft = draft.copy()
    for curve in draft.curves:
        at_line = SOURCE.set(curve.value.line)
        try:
            points, values = _extended(curve, low, high)
            span = curve.value.span
            _tie(draft, curve, points, values, pushed.down[span].any(), pushed.up[span].any())
        finally:
            SOURCE.reset(at_line)
    return draft


def _tie(
    draft: Draft, curve: Curve, points: Floats, values: Floats, down: np.bool_, up: np.bool_
) -> None:
    """`down` and `up` say which way the stage may gain by moving the value off the curve."""

    def require(comparison: Relation) -> None:
        draft.add_rows(Constraint, None, comparison.difference, comparison.sense)

    name, count = curve.value.name, curve.value.size
    x = Expression(Operand(draft.recorder, (count, 1), forms=curve.argument))
    y = Expression(Operand(draft.recorder, (count, 1), forms=curve.value_forms))
    widths, rises = np.diff(points), np.diff(values)
    slopes = rises / widths
    bends, flat = np.diff(slopes), ROUNDING * np.abs(slopes).max()
    is_convex, is_concave = (bends >= -flat).all(), (bends <= flat).all()
    lines = values[:-1] + slopes * x - slopes * np.where(np.isinf(points), 0, points)[:-1]
    if is_convex and is_concave:
        require(y == lines[:, :1])
    elif is_convex and not up:
        require(y >= lines)
    elif is_concave and not down:
        require(y <= lines)
    elif np.isinf(widths).any():
        end, side = (points[1], "lower") if np.isinf(widths[0]) else (points[-2], "upper")
        raise mistake(
            f"This piecewise-linear curve is flat beyond {end:g}, and its use is not convex, so "
            f"it takes binaries. Those need an argument with a finite {side} bound: pass a "
            f"variable whose {side}= is a number."
        )
    else:  # The incremental formulation: a segment fills only once the one before it is full.
        filled = draft.add_fractions(f"{name}_filled", (count, len(widths)), integer=False)
        full = draft.add_fractions(f"{name}_full", (count, len(widths) - 1), integer=True)
        require(x == points[0] + filled @ widths[:, None])
        require(y == values[0] + filled @ rises[:, None])
        require(filled[:, 1:] <= full)
        require(full <= filled[:, :-1])


def _extended(curve: Curve, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The curve, with a flat segment at each end that its argument can pass."""
    forms = curve.argument.matrix(len(low))
    rising, falling = forms.maximum(0), forms.minimum(0)
    least, most = (rising @ low + falling @ high).min(), (rising @ high + falling @ low).max()
    points, values = curve.points, curve.values
    margin = ROUNDING * np.abs(points).max()
    if least < points[0] - margin:
        points, values = np.append(least, points), np.append(values[0], values)
    if most > points[-1] + margin:
        points, values = np.append(points, most), np.append(values, values[-1])
    return points, values


def _input_ranges(
    stage: StageDefinition, parents: Sequence[StageDefinition], *, is_first: bool
) -> tuple[Floats, Floats]:
    """By symbol. Functions, and sampled randoms, whose next draw may be anything, are free."""
    low, high = stage.lower.copy(), stage.upper.copy()
    low[ONE] = high[ONE] = 1.0
    for random in stage.randoms:
        if not (random.is_sampled or random.sampler):
            low[random.span], high[random.span] = random.values.min(0), random.values.max(0)
    for block in stage.incoming:
        received = [block.initial] if is_first else []
        for parent in {(id(p.lower), id(p.variables)): p for p in parents}.values():
            state = parent.outgoing[block.name]
            for bound in (parent.lower, parent.upper):
                numbers = bound[state.span].reshape(state.shape)
                given = Operand(None, state.shape, state.axes, numbers=numbers)
                received.append(np.ravel(fitted(given, block.shape, block.axes).numbers))  # type: ignore[arg-type]
        table = np.array(received or [np.zeros(block.size)])  # No path reaches an orphan.
        low[block.span], high[block.span] = table.min(axis=0), table.max(axis=0)
    return low, high


def _pushes(stage: StageDefinition, curves: Sequence[Curve]) -> Pushes:
    """A function that is not known here to be monotone pushes its arguments both ways."""
    tape = stage.tape
    pushed = Pushes.none(tape.size)
    capped, floored = np.ones((2, stage.rows.shape[0]), bool)
    for block in stage.constraints:
        capped[block.span], floored[block.span] = block.sense != ">=", block.sense != "<="
    pushed.add(stage.rows, capped, floored)
    pushed.add(stage.cost, np.array([True]), np.array([False]))
    arguments = stacked([curve.argument for curve in curves]).matrix(tape.size)
    pushed.add(arguments, *np.ones((2, arguments.shape[0]), bool))
    decided = tape.depends_on(Op.VARIABLE, Op.INCOMING)
    data = np.zeros((tape.size, len(stage.outcomes) if tape.layers else 0))
    data[tape.symbols(Op.RANDOM)] = stage.outcomes.T[:, : data.shape[1]]
    tape.evaluate(data)
    for layer in reversed(tape.layers):
        shape = len(layer.symbols), layer.arity
        rising = np.full(shape, layer.op in (Op.MAX, Op.EXP, Op.LOG))
        falling = np.zeros(shape, bool)
        if layer.op == Op.PRODUCT:  # A factor of data with one sign passes the push on.
            factors = layer.inputs(data)[:, ::-1]
            is_data = ~reads(layer.arguments, decided).reshape(shape)[:, ::-1]
            rising, falling = (is_data & (sign * factors >= 0).all(axis=2) for sign in (1, -1))
        pushed.through(layer, pushed.down[layer.symbols], pushed.up[layer.symbols], rising, falling)
    return pushed
