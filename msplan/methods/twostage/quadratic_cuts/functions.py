"""`ms.qcc` and `ms.qb`: the two methods on any function that has an oracle."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from msplan.arrays import Floats
from msplan.errors import InputError
from msplan.methods.twostage.quadratic_cuts.iterations import qb_iterations, qcc_iterations
from msplan.methods.twostage.quadratic_cuts.models import CutModel
from msplan.methods.twostage.quadratic_cuts.search import Search
from msplan.methods.twostage.quadratic_cuts.statement import stated

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class CertifiedMinimum:
    """The best point found. The optimal value lies between `bound` and `value`.

    `gap` is their difference over `max(1, |value|)`. `status` is "gap" if that met the gap asked
    for, and else "iterations".
    """

    point: Floats
    value: float
    bound: float
    gap: float
    oracle_calls: int
    status: str
    _records: list[tuple[int, float, float, float]] = field(repr=False)

    @property
    def log(self) -> "pd.DataFrame":
        """A row for each oracle call: `iteration`, `seconds`, `value` and `bound`."""
        import pandas as pd

        return pd.DataFrame(self._records, columns=["iteration", "seconds", "value", "bound"])


def qcc(
    oracle: Callable[[Floats], tuple[float, ArrayLike]],
    start: ArrayLike,
    modulus: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    constraints: Any = None,
    l1: ArrayLike = 0.0,
    cuts: str = "all",
    tau: float | None = None,
    gap: float = 1e-6,
    iterations: int = 1000,
    solver: str = "auto",
) -> CertifiedMinimum:
    """Minimises `f(x) + sum(l1 * |x|)` by quadratic cuts, to a certified gap.

    `oracle(x)` returns f's value and a subgradient. `f(x) - modulus * |x|^2 / 2` must be convex;
    `modulus` may also be a vector (a diagonal) or a matrix, and 0 gives Kelley's method.
    `constraints` is `(matrix, lower, upper)` or a `scipy.optimize.LinearConstraint`. The oracle
    is called only at feasible points, and at most `iterations` times.

    `cuts` picks the model of f: "all" cuts, the newest and an aggregate ("two"), or "one" running
    mean that keeps `tau` of the old (by default, what is sure to raise the bound most).
    """
    _check_limits(gap, iterations)
    search = stated(oracle, start, modulus, lower, upper, constraints, l1, solver)
    steps = qcc_iterations(search, CutModel(search, cuts, tau, solver))
    return _run(search, steps, gap, iterations, np.shape(start))


def qb(
    oracle: Callable[[Floats], tuple[float, ArrayLike]],
    start: ArrayLike,
    modulus: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    constraints: Any = None,
    l1: ArrayLike = 0.0,
    cuts: str = "all",
    tau: float | None = None,
    step_size: float | None = None,
    gap: float = 1e-6,
    iterations: int = 1000,
    solver: str = "auto",
) -> CertifiedMinimum:
    """As `qcc`, but a bundle method: each step also pays `|x - centre|^2 / (2 step_size)`.

    That steadies the steps where the modulus is small. By default `step_size` starts small, and
    doubles whenever the centre moves after few null steps.
    """
    _check_limits(gap, iterations)
    search = stated(oracle, start, modulus, lower, upper, constraints, l1, solver)
    steps = qb_iterations(search, CutModel(search, cuts, tau, solver), step_size, gap)
    return _run(search, steps, gap, iterations, np.shape(start))


def _check_limits(gap: Any, iterations: Any) -> None:
    if not isinstance(gap, Real) or not 0 <= float(gap) < np.inf:
        raise InputError(f"gap is {gap!r}. Give a number that is 0 or more, such as 1e-6.")
    if not isinstance(iterations, Integral) or iterations < 1:
        raise InputError(f"iterations is {iterations!r}. Give a whole number that is 1 or more.")


def _run(
    search: Search, steps: Iterator[None], gap: float, iterations: int, shape: tuple[int, ...]
) -> CertifiedMinimum:
    records, started = [], time.perf_counter()
    for _ in steps:
        records.append((search.calls, time.perf_counter() - started, search.value, search.bound))
        if search.gap <= gap or search.calls >= iterations:
            break
    return CertifiedMinimum(
        search.point[search.problem.columns].reshape(shape),
        float(search.value),
        float(search.bound),
        float(search.gap),
        search.calls,
        "gap" if search.gap <= gap else "iterations",
        records,
    )
