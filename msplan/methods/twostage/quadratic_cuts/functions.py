"""`ms.qcc` and `ms.qb`: the two methods on any function that has an oracle."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from msplan.arrays import Floats
from msplan.methods.twostage.common.polyhedra import check_limits
from msplan.methods.twostage.quadratic_cuts.algorithm import iterations as steps_of
from msplan.methods.twostage.quadratic_cuts.models import CutModel
from msplan.methods.twostage.quadratic_cuts.options import QbOptions, QccOptions
from msplan.methods.twostage.quadratic_cuts.problem import Incumbent
from msplan.methods.twostage.quadratic_cuts.statement import stated

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class CertifiedMinimum:
    """The best point that `ms.qcc` or `ms.qb` found.

    Attributes
    ----------
    point : ndarray
        The best point.
    value, bound : float
        The optimal value lies between `bound` and the point's `value`.
    gap : float
        Their difference over `max(1, |value|)`.
    oracle_calls : int
        How often the oracle was called.
    status : str
        "gap" if the gap asked for was met, and else "iterations".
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
    cuts: Literal["all", "two", "one"] = "all",
    tau: float | None = None,
    gap: float = 1e-6,
    iterations: int = 1000,
    solver: str = "auto",
) -> CertifiedMinimum:
    """Minimise `f(x) + sum(l1 * |x|)` by quadratic cuts, to a certified gap.

    Parameters
    ----------
    oracle : callable
        `oracle(x)` returns f's value and a subgradient. It is called only at feasible points.
    start : array_like
        The first point. If it is not feasible, it is moved to the nearest that is.
    modulus : array_like
        `f(x) - modulus * |x|^2 / 2` must be convex. It may also be a vector (a diagonal) or a
        matrix. 0 gives Kelley's method, which needs bounds.
    lower, upper, l1 : array_like
        A number, or one for each variable.
    constraints : tuple or scipy.optimize.LinearConstraint, optional
        Linear rows, as `(matrix, lower, upper)`.
    cuts : {"all", "two", "one"}
        The model of f: all cuts, the newest and an aggregate, or one running mean.
    tau : float, optional
        The share of the old cut that the running mean keeps. By default, what is sure to raise the
        bound most.
    gap : float
        Stop once `value - bound` is at most `gap * max(1, |value|)`.
    iterations : int
        The most oracle calls.
    solver : str
        As for `ms.train`.

    Examples
    --------
    >>> found = ms.qcc(lambda x: ((x - 3) @ (x - 3), 2 * (x - 3)), [0.0], modulus=2, l1=2)
    >>> print(found.status, found.point.round(3))
    gap [2.]
    """
    incumbent = stated(oracle, start, modulus, lower, upper, constraints, l1, solver)
    return _run(incumbent, QccOptions(cuts, tau), gap, iterations, solver, np.shape(start))


def qb(
    oracle: Callable[[Floats], tuple[float, ArrayLike]],
    start: ArrayLike,
    modulus: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    constraints: Any = None,
    l1: ArrayLike = 0.0,
    cuts: Literal["all", "two", "one"] = "all",
    tau: float | None = None,
    step_size: float | None = None,
    gap: float = 1e-6,
    iterations: int = 1000,
    solver: str = "auto",
) -> CertifiedMinimum:
    """As `qcc`, but a bundle method: each step also pays `|x - centre|^2 / (2 step_size)`.

    That steadies the steps where the modulus is small.

    Parameters
    ----------
    oracle, start, modulus, lower, upper, constraints, l1, cuts, tau, gap, iterations, solver
        As for `qcc`.
    step_size : float, optional
        Held fixed, if given. By default it starts small, and doubles whenever the centre moves
        after few null steps.

    Examples
    --------
    >>> found = ms.qb(lambda x: ((x - 3) @ (x - 3), 2 * (x - 3)), [0.0], modulus=0.1, upper=1)
    >>> print(found.status, found.point.round(3))
    gap [1.]
    """
    incumbent = stated(oracle, start, modulus, lower, upper, constraints, l1, solver)
    options = QbOptions(cuts, tau, step_size=step_size)
    return _run(incumbent, options, gap, iterations, solver, np.shape(start))


def _run(
    incumbent: Incumbent, options: QccOptions, gap: float, iterations: int, solver: str, shape: Any
) -> CertifiedMinimum:
    check_limits("gap", gap, iterations)
    # An oracle has no scale that could tell which difference is too small to count.
    incumbent.measure = lambda bound, value: max(value - bound, 0.0) / max(1.0, abs(value))
    records, started = [], time.perf_counter()
    for _ in steps_of(incumbent, CutModel(incumbent, options, solver), options, gap):
        records.append(
            (incumbent.calls, time.perf_counter() - started, incumbent.value, incumbent.bound)
        )
        if incumbent.gap <= gap or incumbent.calls >= iterations:
            break
    return CertifiedMinimum(
        incumbent.point[incumbent.problem.columns].reshape(shape),
        float(incumbent.value),
        float(incumbent.bound),
        float(incumbent.gap),
        incumbent.calls,
        "gap" if incumbent.gap <= gap else "iterations",
        records,
    )
