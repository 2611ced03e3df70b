"""The tangents that a solver has brought in so far, in one pool with the caller's cuts."""

import numpy as np

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.atoms import COST_UNIT
from msplan.lowering.epigraphs import NO_COLUMN, Epigraphs
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.solvers.convex.grids import grid_for
from msplan.solvers.interface import CutPool
from msplan.tolerances import NEGLIGIBLE

_CURVE = 1 << 32  # A tangent's key is its curve times this, plus its number on the grid.
_NEW_A_SOLVE = 16  # Tangents for all curves. A round costs more than a few dozen rows do.
_FEWEST_NEW = 5  # For each curve.
_FIRST_STRIDES = 3  # Each way from the typical point.


class TangentPool:
    """`rows` holds the tangents in `keys`, and the caller's `cuts` as of `take_cuts`."""

    def __init__(self, form: Epigraphs, cuts: CutPool, keys: Ints | None = None) -> None:
        self._form, self._cuts, self._cuts_taken = form, cuts, 0
        exponents, self._kind = np.unique(form.exponents, return_inverse=True)
        self._grids = [grid_for(exponent) for exponent in exponents]
        self._curves = [np.flatnonzero(self._kind == kind) for kind in range(len(exponents))]
        self._in_norm = np.flatnonzero(form.scales != NO_COLUMN)
        self._last = np.array([grid.last for grid in self._grids])[self._kind]
        self._stride = np.array([grid.stride for grid in self._grids])[self._kind]
        self._middle = _CURVE * np.arange(len(self._kind))
        scales, self._scale_at = np.unique(form.scales, return_inverse=True)
        self._scale_at -= NO_COLUMN in scales
        own = [form.arguments, form.heights, scales[scales != NO_COLUMN]]
        self.rows = CutPool(np.concatenate([cuts.columns, *own]))
        self.keys = np.array([-_CURVE, len(self._kind) * _CURVE])  # Sentinels, for searching.
        new = max(_FEWEST_NEW, _NEW_A_SOLVE // len(self._kind))
        self._shares = np.arange(1, new + 1) / (new + 1)
        self._add(self._coarse(_FIRST_STRIDES) if keys is None else keys)

    def take_cuts(self) -> None:
        cuts, taken = self._cuts, self._cuts_taken
        if taken == cuts.count:
            return
        rows = np.zeros((cuts.count - taken, len(self.rows.columns)))
        rows[:, : len(cuts.columns)] = cuts.coefficients[taken:]
        # The search for a broken row is only as sharp as the largest coefficient allows.
        sizes = np.maximum(np.abs(rows).max(axis=1) / COST_UNIT, 1.0)
        self.rows.extend(rows / sizes[:, None], cuts.intercepts[taken:] / sizes)
        self._cuts_taken = cuts.count

    def thinned(self, keep: int) -> "TangentPool":
        """A pool with about so many of these tangents, spread as these are."""
        keys = self.keys[1:-1]
        kept = np.union1d(keys[:: 1 + len(keys) // keep], self._coarse(_FIRST_STRIDES))
        return TangentPool(self._form, self._cuts, kept)

    def widen(self) -> bool:
        """Brings in tangents over each grid's whole range. Says whether any was missing."""
        return self._add(np.setdiff1d(self._coarse(max(self._last // self._stride) + 1), self.keys))

    def refine(self, primal: Floats) -> Bools:
        """Brings in the tangents that some solutions break, and says which solutions those are.

        The optimum most likely lies between the two tangents next to a broken one, so more are
        spread over that interval.
        """
        arguments, heights, scales, numbers = self._located(primal)
        keys = numbers + self._middle
        after = self.keys.searchsorted(keys)
        solves, curves = (self.keys[after] != keys).nonzero()
        is_broken = np.zeros(len(primal), bool)
        if not len(solves):
            return is_broken
        slopes, levels = self._tangents(curves, numbers[solves, curves])
        rise, base = slopes * arguments[solves, curves], levels * scales[solves, curves]
        broken = rise + base - heights[solves, curves] > NEGLIGIBLE * (1 + abs(rise) + abs(base))
        solves, curves = solves[broken], curves[broken]
        is_broken[solves] = True
        if len(solves):
            self._add_around(curves, keys[solves, curves], after[solves, curves])
        return is_broken

    def at_first_point(self, primal: Floats) -> Bools:
        """As [solve, curve]: whether the argument is at or below the start of its grid."""
        return self._located(primal)[3] == -self._last

    def _located(self, primal: Floats) -> tuple[Floats, Floats, Floats, Ints]:
        form, norms = self._form, self._in_norm
        arguments, heights = primal[:, form.arguments], primal[:, form.heights]
        scales = np.full(arguments.shape, TYPICAL_VALUE)
        points = arguments / TYPICAL_VALUE
        if len(norms):
            scales[:, norms] = primal[:, form.scales[norms]]
            # No entry is larger than the norm, which gives a point at the apex too.
            sizes = np.maximum(scales[:, norms], np.abs(arguments[:, norms]))
            points[:, norms] = arguments[:, norms] / np.where(sizes > 0, sizes, 1.0)
        if len(self._grids) == 1:
            return arguments, heights, scales, self._grids[0].nearest(points)
        numbers = np.empty(points.shape, np.int64)
        for grid, curves in zip(self._grids, self._curves, strict=True):
            numbers[:, curves] = grid.nearest(points[:, curves])
        return arguments, heights, scales, numbers

    def _add_around(self, curves: Ints, keys: Ints, after: Ints) -> None:
        # A steep tangent is hard on the simplex method, so none comes before the gentler ones.
        below, above, stride = self.keys[after - 1], self.keys[after], self._stride[curves]
        middle, last = self._middle[curves], self._last[curves]
        low = np.where(below < middle - last, np.maximum(above - 2 * stride, middle - last), below)
        high = np.where(above > middle + last, np.minimum(below + 2 * stride, middle + last), above)
        spread = low[:, None] + ((high - low)[:, None] * self._shares).astype(np.int64)
        nearest = np.minimum(np.maximum(keys, low), high)
        new = np.unique(np.concatenate([spread.ravel(), nearest]))
        self._add(new[self.keys[self.keys.searchsorted(new)] != new])

    def _coarse(self, strides: int) -> Ints:
        steps = np.arange(-strides, strides + 1)[:, None] * self._stride
        return np.unique(np.clip(steps, -self._last, self._last) + self._middle)

    def _tangents(self, curves: Ints, numbers: Ints) -> tuple[Floats, Floats]:
        if len(self._grids) == 1:
            return self._grids[0].tangents(numbers)
        slopes, levels = np.empty((2, len(curves)))
        for kind, grid in enumerate(self._grids):
            own = self._kind[curves] == kind
            slopes[own], levels[own] = grid.tangents(numbers[own])
        return slopes, levels

    def _add(self, keys: Ints) -> bool:
        """`height - slope * argument - level * scale >= 0`, for sorted keys that are new."""
        curves = (keys + _CURVE // 2) // _CURVE
        slopes, levels = self._tangents(curves, keys - curves * _CURVE)
        sizes = COST_UNIT / np.maximum(np.abs(slopes), 1.0)
        each, first, count = np.arange(len(keys)), len(self._cuts.columns), len(self._kind)
        rows = np.zeros((len(keys), len(self.rows.columns)))
        rows[each, first + curves], rows[each, first + count + curves] = -slopes * sizes, sizes
        intercepts = levels * sizes * TYPICAL_VALUE
        if len(self._in_norm):
            each = np.flatnonzero(self._form.scales[curves] != NO_COLUMN)
            rows[each, first + 2 * count + self._scale_at[curves[each]]] = -(levels * sizes)[each]
            intercepts[each] = 0.0
        self.rows.extend(rows, intercepts)
        self.keys = np.concatenate([self.keys, keys])
        self.keys.sort(kind="stable")  # Which just merges the two.
        return len(keys) > 0
