"""The points at which each convex function of one variable may get a tangent.

The grid is fixed, so all its tangents together are one piecewise-linear function. An answer then
does not depend on which of them earlier solves brought in.
"""

from abc import ABC, abstractmethod

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.epigraphs import EXPONENTIAL, LOGARITHM

# Neighbouring tangents miss a function by an eighth of this squared, 7e-9 of its size. Much closer
# ones could not be told apart within the simplex method's tolerance.
SPACING = 2.0**-12
WIDEST = 30 * np.log(2)  # Points and slopes stay within this factor of 1, in logarithms.
STRIDE = 2 * np.log(2)  # By which a slope may grow in one step, likewise.
_EVEN = 2.0**-6  # Nearer to zero than this, a power's points are evenly spaced.


class TangentGrid(ABC):
    """Points numbered from `-last` to `last`. Over `stride` of them the slope changes fourfold."""

    def __init__(self, exponent: float, bend: float, rate: float) -> None:
        """`bend` is the relative curvature, and `rate` the growth of the slope's logarithm."""
        self.exponent = exponent
        self.step = SPACING / max(1.0, bend) ** 0.5
        self.last = int(WIDEST / max(1.0, rate) / self.step)
        self.stride = int(STRIDE / max(1.0, rate) / self.step)

    @abstractmethod
    def position(self, points: Floats) -> Floats:
        """The inverse of `tangents`' numbering, times `step`."""

    @abstractmethod
    def tangents(self, numbers: Ints) -> tuple[Floats, Floats]:
        """Slopes, and heights at zero."""

    def nearest(self, points: Floats) -> Ints:
        numbers = np.rint(self.position(points) / self.step)
        return np.minimum(np.maximum(numbers, -self.last), self.last).astype(np.int64)


class ExponentialGrid(TangentGrid):
    def position(self, points: Floats) -> Floats:
        return points

    def tangents(self, numbers: Ints) -> tuple[Floats, Floats]:
        points = numbers * self.step
        slopes = np.exp(points)
        return slopes, slopes * (1 - points)


class PositiveGrid(TangentGrid):
    """For `-log(x)`, `-x**p` with `0 < p < 1` and `x**p` with `p < 0`: infinitely steep at 0."""

    def position(self, points: Floats) -> Floats:
        return np.log(np.maximum(points, 1e-300))

    def tangents(self, numbers: Ints) -> tuple[Floats, Floats]:
        logs, power = numbers * self.step, self.exponent
        if power == LOGARITHM:
            return -np.exp(-logs), 1 - logs
        values = -np.sign(power) * np.exp(power * logs)
        return power * values * np.exp(-logs), (1 - power) * values


class PowerGrid(TangentGrid):
    """For `abs(x)**p` with `p > 1`."""

    def __init__(self, exponent: float, bend: float, rate: float) -> None:
        super().__init__(exponent, bend, rate)
        self.last += int(self.position(np.ones(1))[0] / self.step)

    def position(self, points: Floats) -> Floats:
        return np.arcsinh(points / _EVEN)

    def tangents(self, numbers: Ints) -> tuple[Floats, Floats]:
        points, power = _EVEN * np.sinh(numbers * self.step), self.exponent
        lesser = np.abs(points) ** (power - 1)
        return power * lesser * np.sign(points), (1 - power) * lesser * np.abs(points)


def grid_for(exponent: float) -> TangentGrid:
    if exponent == EXPONENTIAL:
        return ExponentialGrid(exponent, 1.0, 1.0)
    kind = PowerGrid if exponent > 1 else PositiveGrid
    return kind(exponent, abs(exponent * (exponent - 1)), abs(exponent - 1))
