"""QCC and QB: sections 2 and 3 of V. Guigues, arXiv 2506.07314."""

from collections.abc import Iterator

import numpy as np

from msplan.arrays import Floats
from msplan.errors import SolverError, UnboundedError
from msplan.methods.twostage.quadratic_cuts.models import CutModel, ModelMinimum
from msplan.methods.twostage.quadratic_cuts.options import QbOptions, QccOptions
from msplan.methods.twostage.quadratic_cuts.problem import Incumbent, QuadraticCut

FEW_NULL_STEPS = 3  # A centre that moves this soon could move further.
LONGEST_STEP = 1e9  # Times the first.


def iterations(
    incumbent: Incumbent, model: CutModel, options: QccOptions, gap: float
) -> Iterator[None]:
    """Yields once for each oracle call, with the bound up to date. The first call is made now."""
    cut = incumbent.visit(incumbent.start)
    model.update(cut, None)
    step = 1.0 if options.textbook else _first_step_size(incumbent, cut)
    if not isinstance(options, QbOptions):
        return _qcc(incumbent, model, step, is_textbook=options.textbook)
    may_grow = not (options.step_size or options.textbook)
    return _qb(incumbent, model, options.step_size or step, gap, may_grow=may_grow)


def _qcc(
    incumbent: Incumbent, model: CutModel, step: float, *, is_textbook: bool
) -> Iterator[None]:
    """Minimise the model, and cut there. With no curvature this is Kelley's method.

    Until the cuts hem the model in, ever longer proximal steps stand in for its minimum.
    """
    longest = LONGEST_STEP * step
    while True:
        lowest = model.minimise()
        incumbent.prove(lowest.bound)
        if lowest.point is None and is_textbook:
            raise SolverError(
                "The cuts have no minimum yet, so the published method has no next point. Bound "
                "the first stage's variables, or leave out textbook."
            )
        if (point := lowest.point) is None:
            point, lowest = _near(model, incumbent.point[incumbent.problem.columns], step)
            step = min(2 * step, longest)
        yield
        model.update(incumbent.visit(point), lowest)


def _qb(
    incumbent: Incumbent, model: CutModel, step: float, gap: float, *, may_grow: bool
) -> Iterator[None]:
    """Minimise the model near a centre, which moves once the model is good enough there.

    `step` is the paper's lambda, and `gap` its epsilon as a share of the value.
    """
    columns = incumbent.problem.columns
    centre = incumbent.start[columns]
    longest, null_steps = LONGEST_STEP * step, 0
    while True:
        point, near = _near(model, centre, step)
        incumbent.prove(model.minimise().bound)
        yield
        cut = incumbent.visit(point)
        if incumbent.gap_from(near.bound) <= gap / 2:
            if may_grow and null_steps <= FEW_NULL_STEPS:
                step = min(2 * step, longest)
            centre, null_steps = point[columns], 0
        else:
            null_steps += 1
        model.update(cut, near)


def _near(model: CutModel, centre: Floats, step_size: float) -> tuple[Floats, ModelMinimum]:
    near = model.minimise(centre, step_size)
    if near.point is None:
        raise UnboundedError("The cost falls without limit in a variable that no cut sees.")
    return near.point, near


def _first_step_size(incumbent: Incumbent, cut: QuadraticCut) -> float:
    """For a step as long as the start, or 1."""
    slope = cut.slope + incumbent.problem.simple.cost[incumbent.problem.columns]
    return max(1.0, float(np.linalg.norm(incumbent.origin))) / (float(np.linalg.norm(slope)) or 1.0)
