"""QCC and QB. Each yields once for each oracle call, with the search's bound up to date."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.errors import InputError, UnboundedError
from msplan.methods.twostage.quadratic_cuts.models import CutModel, Minimum
from msplan.methods.twostage.quadratic_cuts.search import Cut, Search

FEW_NULL_STEPS = 3  # A centre that moves this soon could move further.
LONGEST_STEP = 1e9  # Times the first.


def qcc_iterations(search: Search, model: CutModel) -> Iterator[None]:
    """Minimise the model, and cut there. With no curvature this is Kelley's method.

    Until the cuts hem the model in, ever longer proximal steps stand in for its minimum.
    """
    cut = search.visit(search.start)
    model.update(cut, None)
    step = _first_step_size(search, cut)
    longest = LONGEST_STEP * step
    while True:
        lowest = model.minimise()
        search.prove(lowest.bound)
        if (point := lowest.point) is None:
            point, lowest = _near(model, search.point[search.problem.columns], step)
            step = min(2 * step, longest)
        yield
        model.update(search.visit(point), lowest)


def qb_iterations(
    search: Search, model: CutModel, step_size: float | None, gap: float
) -> Iterator[None]:
    """Minimise the model near a centre, which moves once the model is good enough there.

    `step_size` is the paper's lambda, and `gap` its epsilon as a share of the value.
    """
    check_step_size(step_size)
    columns = search.problem.columns
    centre = search.start[columns]
    cut = search.visit(search.start)
    model.update(cut, None)
    step = _first_step_size(search, cut) if step_size is None else step_size
    longest, null_steps = LONGEST_STEP * step, 0
    while True:
        point, near = _near(model, centre, step)
        search.prove(model.minimise().bound)
        yield
        cut = search.visit(point)
        if search.value - near.bound <= gap * max(1.0, abs(search.value)) / 2:
            if step_size is None and null_steps <= FEW_NULL_STEPS:
                step = min(2 * step, longest)
            centre, null_steps = point[columns], 0
        else:
            null_steps += 1
        model.update(cut, near)


def _near(model: CutModel, centre: Floats, step_size: float) -> tuple[Floats, Minimum]:
    near = model.minimise(centre, step_size)
    if near.point is None:
        raise UnboundedError("The cost falls without limit in a variable that no cut sees.")
    return near.point, near


def check_step_size(given: Any) -> None:
    if given is not None and not (isinstance(given, Real) and 0 < float(given) < np.inf):
        raise InputError(f"step_size is {given!r}. Give a positive number, or leave it out.")


def _first_step_size(search: Search, cut: Cut) -> float:
    """For a step as long as the start, or 1."""
    slope = cut.slope + search.problem.simple.cost[search.problem.columns]
    return max(1.0, float(np.linalg.norm(search.origin))) / (float(np.linalg.norm(slope)) or 1.0)
