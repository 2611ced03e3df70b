"""`ms.proximal`: the method on users' own components."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from msplan.arrays import Floats
from msplan.errors import InputError, UnboundedError
from msplan.methods.twostage.common.polyhedra import check_limits, stated_region
from msplan.methods.twostage.common.scales import scale_from_bounds
from msplan.methods.twostage.proximal.algorithm import Descent
from msplan.methods.twostage.proximal.components import Around, Component, Richness
from msplan.methods.twostage.proximal.options import ProximalOptions
from msplan.methods.twostage.proximal.problem import ConvexModel, Function, ProximalProblem
from msplan.methods.twostage.proximal.region import Region
from msplan.solvers.unbounded_ray import is_unbounded_ray

if TYPE_CHECKING:
    import pandas as pd

RUNS = 2  # The second measures the functions afresh, where the first ended.


@dataclass(frozen=True)
class CriticalPoint:
    """The point at which `ms.proximal` stopped.

    Attributes
    ----------
    point : ndarray
        The point.
    value, violation : float
        The objective there; and the largest constraint, or 0.
    iterations : int
        The number of iterations.
    status : str
        "local" at a feasible critical point, "infeasible" at a point that locally breaks the
        constraints least, and else "iterations".
    """

    point: Floats
    value: float
    violation: float
    iterations: int
    status: str
    _records: list[tuple[int, float, float]] = field(repr=False)

    @property
    def log(self) -> "pd.DataFrame":
        """A row for each iteration: `iteration`, `value` and `violation`."""
        import pandas as pd

        return pd.DataFrame(self._records, columns=["iteration", "value", "violation"])


def proximal(
    objective: Component,
    start: ArrayLike,
    *,
    subject_to: Component | Sequence[Component] = (),
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    constraints: Any = None,
    epsilon: float = 0.1,
    models: int = ProximalOptions.models,
    tolerance: float = ProximalOptions.tolerance,
    iterations: int = 2000,
    solver: str = "auto",
) -> CriticalPoint:
    """Minimise a nonsmooth, nonconvex function locally, under such constraints.

    Parameters
    ----------
    objective : Component
        The function to minimise.
    start : array_like
        A vector. It need not be feasible.
    subject_to : Component or sequence of Component
        Every entry must be at most 0.
    lower, upper : array_like
        A number, or one for each variable.
    constraints : tuple or scipy.optimize.LinearConstraint, optional
        Linear rows, as `(matrix, lower, upper)`.
    epsilon : float
        A minimum has a convex model for each piece within `epsilon * max(1, |minimum|)` of it.
    models : int
        The most of those models that an iteration tries.
    tolerance : float
        Stop at steps this short.
    iterations : int
        The most iterations.
    solver : str
        As for `ms.train`.

    Examples
    --------
    >>> square = ms.Component.convex(lambda x: (x @ x, 2 * x))
    >>> outside = ms.Component.smooth(lambda x: (4 - x @ x, -2 * x))
    >>> print(ms.proximal(square, [1.0], subject_to=outside).point.round(3))
    [2.]
    """
    options = ProximalOptions(tolerance, models)
    components = [objective, *(subject_to if isinstance(subject_to, Sequence) else [subject_to])]
    _check(components, epsilon, iterations)
    start, linear = stated_region(start, lower, upper, constraints)
    if start.ndim > 1:
        raise InputError(f"start has shape {start.shape}. Give a vector.")
    region = Region(linear)
    point = region.nearest(start.ravel(), _scale(region, start.ravel()), solver)
    records: list[tuple[int, float, float]] = []
    for _ in range(RUNS):
        problem = _problem(components, region, point, Richness(epsilon, models))
        descent = Descent(problem, problem.at(point), options, solver)
        while not descent.has_ended and len(records) < iterations:
            descent.iterate()
            records.append((len(records) + 1, *_in_users_units(descent.centre.functions)))
        point, moves = descent.centre.point, descent.centre.point - point
        cost = partial(_feasible_cost, problem)
        if descent.diverges and is_unbounded_ray(cost, point, moves, region.lower, region.upper):
            raise UnboundedError("The objective falls without limit. Give lower= and upper=.")
        if not descent.has_ended:
            break
    status = "local" if descent.centre.is_feasible else "infeasible"
    value, violation = _in_users_units(descent.centre.functions)
    status = status if descent.is_critical else "iterations"
    return CriticalPoint(point, value, violation, len(records), status, records)


def _feasible_cost(problem: ProximalProblem, point: Floats) -> float:
    at = problem.at(point)
    return at.cost if at.is_feasible and problem.region.holds(point) else np.inf


def _check(components: list[Any], epsilon: Any, iterations: Any) -> None:
    if not all(isinstance(component, Component) for component in components):
        raise InputError(
            "The objective and each of subject_to must be an ms.Component. Wrap an oracle in "
            "ms.Component.convex or ms.Component.smooth."
        )
    check_limits("epsilon", epsilon, iterations)


@dataclass(frozen=True)
class _InUnits:
    around: Around
    units: Floats
    richness: Richness

    @classmethod
    def at(cls, component: Component, units: Floats, richness: Richness, x: Floats) -> "_InUnits":
        return cls(component._around(x), units, richness)

    @property
    def value(self) -> float:
        values = self.around.values
        return float((values / self.units).max()) if np.isfinite(values).all() else np.inf

    def models(self, rejected: Sequence[Any], thorough: bool) -> list[ConvexModel]:
        return [partial(self._cuts, model) for model in self.around.models(self.richness)]

    def _cuts(self, model: ConvexModel, point: Floats) -> tuple[Floats, Floats]:
        values, slopes = model(point)
        highest = np.argsort(-values / self.units, kind="stable")[: 2 * len(point) + 2]
        return (values / self.units)[highest], (slopes / self.units[:, None])[highest]


def _in_users_units(functions: list[Any]) -> tuple[float, float]:
    value, *excesses = (float(function.around.values.max()) for function in functions)
    return value, max([0.0, *excesses])


def _scale(region: Region, point: Floats) -> Floats:
    return scale_from_bounds(point, region.lower, region.upper, share=0.25)


def _problem(
    components: list[Component], region: Region, point: Floats, richness: Richness
) -> ProximalProblem:
    scale = _scale(region, point)
    functions: list[Function] = []
    for component in components:
        around = component._around(point)
        values, slopes = around.models(richness)[0](point)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            raise InputError(
                f"An oracle's answer is not finite at {np.array2string(point, threshold=8)}. "
                "Start inside the function's domain."
            )
        if not functions and len(values) > 1:
            raise InputError(f"The objective has {len(values)} entries. Add .sum() or .max().")
        # At a minimum the slope says nothing of a function's size, so its value has a say too.
        units = np.maximum(np.linalg.norm(slopes * scale, axis=1), np.abs(values) / 1000)
        functions.append(partial(_InUnits.at, component, np.where(units > 0, units, 1.0), richness))
    return ProximalProblem(functions[:1], functions[1:], region, scale)
