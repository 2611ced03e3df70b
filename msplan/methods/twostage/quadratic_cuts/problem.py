"""The problem that QCC and QB solve, and what they have learnt of its optimum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.core.gap import relative_gap
from msplan.errors import InputError, ModelError, SolverError
from msplan.lowering.program import Program

Oracle = Callable[[Floats], tuple[float, Floats]]
SHORT_OF = 0.01
CONTRADICTION = 1e-7  # A cut may pass a known value by this share of their terms.


@dataclass(frozen=True)
class Composite:
    """Minimise `f(z[columns]) + h(z)`. The oracle gives f's value and a subgradient.

    `simple` is h, with the constraints. `f(x) - |root @ x|^2 / 2` must be convex.
    """

    oracle: Oracle
    simple: Program
    columns: Ints
    root: sparse.csr_array

    @cached_property
    def modulus(self) -> float:
        """The least curvature in any direction."""
        curvature = self.root.T @ self.root
        if self.root.nnz <= self.root.shape[0]:
            return float(curvature.diagonal().min())
        return max(0.0, float(np.linalg.eigvalsh(curvature.toarray())[0]))


@dataclass(frozen=True)
class QuadraticCut:
    """`f(x) >= intercept + slope @ x + |root @ (x - origin)|^2 / 2`, with the incumbent's origin.

    All cuts share their last term, so a maximum of cuts needs only linear rows.
    """

    slope: Floats
    intercept: float

    def mixed(self, other: "QuadraticCut", share: float) -> "QuadraticCut":
        """This cut with `share` of the other."""
        return QuadraticCut(
            (1 - share) * self.slope + share * other.slope,
            (1 - share) * self.intercept + share * other.intercept,
        )


class Incumbent:
    """The best point so far, and the best proven bound. `start` is feasible."""

    def __init__(self, problem: Composite, start: Floats, *, may_retreat: bool = True) -> None:
        self.problem, self._may_retreat = problem, may_retreat
        self.start = start
        # Measured from far away, the shared term and the rest of a cut would cancel badly.
        self.origin = start[problem.columns]
        self.point = start
        self.value = np.inf
        self.bound = -np.inf
        self.calls = 0
        self.measure: Callable[[float, float], float] = relative_gap
        self._visits: dict[str, _Visit] = {}

    @property
    def gap(self) -> float:
        return self.gap_from(self.bound)

    def gap_from(self, bound: float) -> float:
        return self.measure(bound, self.value)

    def visit(self, point: Floats) -> QuadraticCut:
        """Calls the oracle, and gives the cut that touches f there, or else just short of there.

        A model's minimum is often on a bound, where a log or a root has no slope.
        """
        try:
            return self._visit(point)
        except (ModelError, SolverError):
            if not (self.calls and self._may_retreat):
                raise
            return self._visit(point + SHORT_OF * (self.point - point))

    def _visit(self, point: Floats) -> QuadraticCut:
        problem, x = self.problem, point[self.problem.columns]
        value, subgradient = problem.oracle(x.copy())
        self.calls += 1
        image = problem.root @ (x - self.origin)
        slope, rest = subgradient - image @ problem.root, value - image @ image / 2
        cut = QuadraticCut(slope, rest - slope @ x)
        size = 1 + abs(value) + image @ image + np.abs(slope) @ np.abs(x)
        visit = _Visit(x, rest, size, cut)
        for other in self._visits.values():
            _check_below(visit, other)
            _check_below(other, visit)
        self._visits["last"] = visit
        total = value + problem.simple.objective(point)
        if total < self.value:
            self.point, self.value, self._visits["best"] = point, total, visit
        return cut

    def prove(self, bound: float) -> None:
        if bound > self.value + CONTRADICTION * (self._visits["best"].size + abs(self.value)):
            raise _contradiction(bound - self.value)
        self.bound = min(max(self.bound, bound), self.value)


class _Visit(NamedTuple):
    x: Floats
    rest: float  # The value of f, less the cuts' shared term.
    size: float
    cut: QuadraticCut


def _check_below(cut_at: _Visit, value_at: _Visit) -> None:
    cut, x = cut_at.cut, value_at.x
    excess = cut.intercept + cut.slope @ x - value_at.rest
    if excess > CONTRADICTION * (cut_at.size + value_at.size + np.abs(cut.slope) @ np.abs(x)):
        raise _contradiction(float(excess))


def _contradiction(excess: float) -> InputError:
    return InputError(
        f"A cut lies {excess:.3g} above a value of the function, so no bound can be trusted. "
        "The modulus is too large, the function is not convex, or a subgradient is wrong. "
        "Try a smaller modulus; 0 suits any convex function."
    )
