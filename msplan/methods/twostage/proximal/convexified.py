"""The convex model of any expression around a centre (the paper's sections 5 to 7 in one rule).

Each symbol gets a convex function above it and a concave one below it, both but for a quadratic.
Above: maxima, exponentials and even powers stay as they are, and the rest is linearised. Below:
everything is linearised, a maximum by one of its pieces. A negative coefficient swaps the two, so
they are carried as their middle and their half-width, on which a matrix acts as `A` and `|A|`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.methods.twostage.proximal.rows import Affine, RowFunctions, columns_of
from msplan.model.tape import Layer, Op

EXP_REACH = 5.0  # This far above the centre an exponential goes on as a line, and cannot overflow.
NEAR_TIE = 0.1  # The paper's epsilon, as a share of the largest piece's size.


@dataclass(frozen=True)
class LayerTangent:
    """A step linearised at its arguments `at`. Arrays are [symbol, argument, outcome]."""

    at: Floats
    slopes: Floats
    intercept: Floats

    @classmethod
    def of(cls, layer: Layer, at: Floats) -> "LayerTangent":
        slopes = layer.derivatives(at)
        if not np.isfinite(slopes).all():  # A root at zero: steep will do for vertical.
            slopes = np.where(np.isfinite(slopes), slopes, layer.derivatives(at + 1e-10))
        return cls(at, slopes, layer.apply(at) - (slopes * at).sum(axis=1))


@dataclass(frozen=True)
class Convexified:
    """Unless it `keeps_curves`, only the maxima stay: the metric then learns the curvature."""

    rows: RowFunctions
    tangents: list[LayerTangent]
    keeps_curves: bool

    @classmethod
    @np.errstate(all="ignore")
    def around(cls, rows: RowFunctions, centre: Floats, keeps_curves: bool = True) -> "Convexified":
        inputs: list[Floats] = []
        if rows.steps:
            rows(centre, inputs)
        pairs = zip(rows.steps, inputs, strict=True)
        return cls(rows, [LayerTangent.of(step.layer, at) for step, at in pairs], keeps_curves)

    @np.errstate(all="ignore")
    def __call__(self, point: Floats) -> "ModelValues":
        shared, scaled, mixed = self.rows.blank(point)
        widths = np.zeros(shared.shape), np.zeros(mixed.shape)
        derivatives = []
        for step, tangent in zip(self.rows.steps, self.tangents, strict=True):
            middle = step.arranged(step.arguments(shared, scaled, mixed))
            width = step.arranged(_half_width(step.arguments, *widths))
            line = tangent.intercept + (tangent.slopes * middle).sum(axis=1)
            spread = (np.abs(tangent.slopes) * width).sum(axis=1)
            above, slopes = line + spread, tangent.slopes
            if self.keeps_curves or step.layer.op == Op.MAX:
                above, slopes = _above(step.layer, tangent, middle, width, above)
            derivatives.append(slopes)
            (mixed if step.is_mixed else shared)[step.slots] = (above + (line - spread)) / 2
            widths[step.is_mixed][step.slots] = (above - (line - spread)) / 2
        outputs = self.rows.outputs
        values = outputs(shared, scaled, mixed) + _half_width(outputs, *widths)
        shape = self.rows.count, self.rows.outcomes
        return ModelValues(self, np.broadcast_to(values, shape), derivatives, len(point))

    @property
    def has_kinks(self) -> bool:
        return any(step.layer.op == Op.MAX for step in self.rows.steps)

    def alternatives(self) -> Iterator["Convexified"]:
        """Models in which one maximum, where it counts negatively, is read by a piece that is
        nearly the largest: section 6. The nearest ties come first."""
        ties = []
        for at, counts_negatively in self._read_from_below():
            pieces, chosen = self.tangents[at].at, self.tangents[at].slopes
            gaps = np.where(chosen > 0, np.inf, pieces.max(axis=1, keepdims=True) - pieces)
            sizes = 1 + np.abs(pieces).max(axis=(1, 2), keepdims=True)
            nearest = (gaps / sizes).min(axis=2)
            for symbol, piece in np.argwhere((nearest <= NEAR_TIE) & counts_negatively[:, None]):
                gap = gaps[symbol, piece]
                tied = gap <= gap.min() + 1e-6 * sizes[symbol, 0]
                ties.append((nearest[symbol, piece], at, symbol, piece, tied))
        for _, at, symbol, piece, tied in sorted(ties, key=lambda tie: tie[:4]):
            slopes, tangents = self.tangents[at].slopes.copy(), list(self.tangents)
            slopes[symbol, :, tied] = np.arange(slopes.shape[1]) == piece
            tangents[at] = replace(tangents[at], slopes=slopes)
            yield replace(self, tangents=tangents)

    def _read_from_below(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each step of maxima, and which of them have their concave side read."""
        rows = self.rows
        below = np.zeros(rows.shared_count, bool), np.zeros(rows.mixed_count, bool)

        def mark(affine: Affine, both_sides: np.ndarray) -> None:
            for marked, matrix in zip(below, (affine.shared, affine.mixed), strict=True):
                if matrix:
                    entries = matrix.entries.tocoo()
                    marked[entries.col[(entries.data < 0) | both_sides[entries.row]]] = True

        mark(rows.outputs, np.zeros(rows.count, bool))
        for at, step in reversed(list(enumerate(rows.steps))):
            wanted = below[step.is_mixed][step.slots]
            may_fall = (self.tangents[at].slopes < 0).any(axis=2)
            mark(step.arguments, (wanted[:, None] | may_fall).ravel())
            if step.layer.op == Op.MAX and wanted.any():
                yield at, wanted


def _half_width(affine: Affine, shared: Floats, mixed: Floats) -> Floats:
    width = affine.shared.sizes @ shared if affine.shared else np.zeros((len(affine.offset), 1))
    return width + affine.mixed.sizes @ mixed if affine.mixed else width


def _above(
    layer: Layer, tangent: LayerTangent, middle: Floats, width: Floats, line: Floats
) -> tuple[Floats, Floats]:
    """The convex function above a step, and its derivatives in the arguments' middles."""
    if layer.op == Op.MAX:
        return layer.apply(middle + width), layer.derivatives(middle + width)
    if layer.op == Op.EXP:
        held = np.minimum(middle + width, tangent.at + EXP_REACH)
        slopes = np.exp(held)
        return (slopes * (1 + middle + width - held))[:, 0], slopes
    even = (layer.op == Op.POWER) & (layer.exponent > 0) & (layer.exponent % 2 == 0)
    if not even.any():
        return line, tangent.slopes
    farthest = middle + np.copysign(width, middle)
    return (
        np.where(even[:, None], layer.apply(farthest), line),
        np.where(even[:, None, None], layer.derivatives(farthest), tangent.slopes),
    )


@dataclass(frozen=True)
class ModelValues:
    """The model at one point: `values` as [row, outcome], and what its subgradients need."""

    model: Convexified
    values: Floats
    derivatives: list[Floats]
    size: int

    def slope_of_largest(self, weights: Floats) -> Floats:
        """A subgradient of the weighted sum, over the outcomes, of each one's largest row."""
        seeds = weights[None]
        if len(self.values) > 1:
            seeds = np.zeros(self.values.shape)
            seeds[self.values.argmax(axis=0), np.arange(len(weights))] = weights
        return self.slopes(seeds)[0]

    def slopes_of(self, rows: Ints, outcomes: Ints) -> Floats:
        """A subgradient for each pair of a row and an outcome."""
        seeds = np.zeros((len(self.values), len(rows)))
        seeds[rows, np.arange(len(rows))] = 1.0
        return self.slopes(seeds, outcomes)

    @np.errstate(all="ignore")
    def slopes(self, seeds: Floats, outcomes: Ints | None = None) -> Floats:
        """Subgradients of `seeds[:, k] @ values[:, outcomes[k]]`, one a row. Without `outcomes`
        the seeds cover them all, and the one row is the sum."""
        rows, columns = self.model.rows, 1 if outcomes is None else len(outcomes)
        shared = np.zeros((2, rows.shared_count, columns))
        mixed = np.zeros((2, rows.mixed_count, seeds.shape[1]))
        multipliers = np.zeros((len(rows.coefficients), columns))

        def picked(array: Floats) -> Floats:
            return array if outcomes is None else columns_of(array, outcomes)

        def folded(array: Floats) -> Floats:
            return array.sum(axis=1, keepdims=True) if outcomes is None else array

        def pass_back(affine: Affine, middle: Floats, width: Floats) -> None:
            if affine.shared:
                shared[0] += affine.shared.transposed @ folded(middle)
                shared[1] += affine.shared.sizes_transposed @ folded(width)
            if affine.scaled and outcomes is None and len(middle) == 1:
                multipliers[:] += affine.scaled.entries.toarray().T * (rows.coefficients @ middle.T)
            elif affine.scaled:
                weighted = affine.scaled.transposed @ middle
                multipliers[:] += folded(weighted * picked(rows.coefficients))
            if affine.mixed:
                mixed[0] += affine.mixed.transposed @ middle
                mixed[1] += affine.mixed.sizes_transposed @ width

        pass_back(rows.outputs, seeds, seeds)
        for at, step in reversed(list(enumerate(rows.steps))):
            middle, width = (mixed if step.is_mixed else shared)[:, step.slots, None]
            above, below = (middle + width) / 2, (middle - width) / 2
            upper, lower = picked(self.derivatives[at]), picked(self.model.tangents[at].slopes)
            count = len(step.arguments.offset)
            pass_back(
                step.arguments,
                (above * upper + below * lower).reshape(count, -1),
                (above * np.abs(upper) - below * np.abs(lower)).reshape(count, -1),
            )
        return (shared[0, : self.size] + (rows.multipliers.transposed @ multipliers)[:-1]).T
