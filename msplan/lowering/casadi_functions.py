"""A program's objective and rows as CasADi functions, with exact sparse derivatives.

The chain rule is applied a whole layer of the tape at a time, as products of sparse matrices.
Building and evaluating therefore cost about as much as the derivatives have entries, even where
dense rows meet dense columns, which defeats derivatives by graph colouring.
"""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.lowering.nonlinear import NonlinearTerms
from msplan.lowering.program import Part, Program
from msplan.model.tape import Layer, Op

MX = Any
PARTS: tuple[Part, ...] = ("constant", "cost", "matrix", "factor", "offset", "weight", "randoms")
ROOT_FLOOR = 1e-16  # A root is differentiated here at the least, so that its slope is finite.


@dataclass(frozen=True)
class Symbolic:
    """A program in `point` and `numbers`. `row_gradients` has a column for each row.

    `hessian` is that of `cost_weight * cost + row_weights @ rows`.
    """

    point: MX
    numbers: MX
    cost_weight: MX
    row_weights: MX
    cost: MX
    rows: MX
    gradient: MX
    row_gradients: MX
    hessian: MX


def numbers_of(program: Program) -> dict[Part, Floats]:
    """The parts that `Symbolic.numbers` holds side by side."""
    randoms = np.empty(0) if program.nonlinear is None else program.nonlinear.randoms
    given = {"constant": [program.constant], "randoms": randoms}
    given |= {"matrix": program.matrix.data, "factor": program.factor.data}
    return {p: np.asarray(given[p] if p in given else getattr(program, p), float) for p in PARTS}


def symbolic(program: Program) -> Symbolic:
    ends = np.cumsum([0, *map(len, numbers_of(program).values())]).tolist()
    point, numbers = casadi.MX.sym("z", program.columns), casadi.MX.sym("p", ends[-1])
    cost_weight, row_weights = casadi.MX.sym("s"), casadi.MX.sym("y", program.rows)
    part = dict(zip(PARTS, casadi.vertsplit(numbers, ends), strict=True))

    row_gradients = _transposed(program.matrix, part["matrix"])
    rows = (point.T @ row_gradients).T
    cost, gradient = part["constant"] + casadi.dot(part["cost"], point), part["cost"]
    hessian = casadi.MX(program.columns, program.columns)
    if program.is_quadratic:
        factor = _transposed(program.factor, part["factor"])
        residual = (point.T @ factor).T + part["offset"]
        cost += casadi.dot(part["weight"], residual**2) / 2
        gradient += factor @ (part["weight"] * residual)
        if {"factor", "weight"} & program.varying.positions.keys():
            hessian += cost_weight * (factor @ casadi.diag(part["weight"]) @ factor.T)
        else:
            hessian += cost_weight * _constant(program.hessian())
    if (terms := program.nonlinear) is not None:
        missing = sparse.csr_array((program.rows - terms.rows.shape[0], terms.tape.size))
        forms = sparse.vstack([terms.rows, missing], "csr")
        chain = _Chain(terms, point, part["randoms"])
        value, slope = chain.apply(terms.cost)
        cost, gradient = cost + value, gradient + slope
        value, slope = chain.apply(forms)
        rows, row_gradients = rows + value, row_gradients + slope
        weights = casadi.vertcat(cost_weight, row_weights)
        hessian += chain.hessian(sparse.vstack([terms.cost, forms], "csr"), weights)
    cost, rows, gradient = map(casadi.densify, (cost, rows, gradient))
    return Symbolic(
        point, numbers, cost_weight, row_weights, cost, rows, gradient, row_gradients, hessian
    )


class _Chain:
    """Values and gradients in groups: the constant, the columns, the data, then each layer."""

    def __init__(self, terms: NonlinearTerms, point: MX, randoms: MX) -> None:
        self._layers, width = terms.tape.layers, point.numel()
        groups = [np.zeros(1, int), terms.column_symbols, terms.data_symbols]
        groups += [layer.symbols for layer in self._layers]
        self._group, self._place = np.zeros((2, terms.tape.size), int)
        for number, symbols in enumerate(groups):
            self._group[symbols], self._place[symbols] = number, np.arange(len(symbols))
        self._place[terms.column_symbols] = terms.columns
        self._values = [casadi.MX(1.0), point, randoms]
        self._gradients = [None, casadi.DM.eye(width), None]
        self._arguments: list[list[tuple[dict, MX, MX]]] = []
        self._width = width
        for layer in self._layers:
            sources = [self._split(layer.arguments[i :: layer.arity]) for i in range(layer.arity)]
            values, gradients = zip(
                *(self._combine(source, len(layer.symbols)) for source in sources), strict=True
            )
            value, firsts = _value_and_derivatives(layer, values)
            self._arguments.append(list(zip(sources, gradients, firsts, strict=True)))
            self._values.append(value)
            scaled = (g @ casadi.diag(first) for g, first in zip(gradients, firsts, strict=True))
            self._gradients.append(sum(scaled, casadi.MX(width, len(layer.symbols))))

    def apply(self, forms: sparse.csr_array) -> tuple[MX, MX]:
        """The forms' values, and their gradients as columns."""
        return self._combine(self._split(forms), forms.shape[0])

    def hessian(self, forms: sparse.csr_array, weights: MX) -> MX:
        """Of `weights @ forms`: each symbol's own curvature, times its weight in that sum."""
        first_layer = len(self._values) - len(self._layers)
        adjoints = [casadi.MX(value.numel(), 1) for value in self._values]

        def pass_back(sources: dict[int, Any], weight: MX) -> None:
            for group, matrix in sources.items():
                if group >= first_layer:
                    adjoints[group] += matrix @ weight

        pass_back(self._split(forms), weights)
        hessian = casadi.MX(self._width, self._width)
        for at in reversed(range(len(self._layers))):
            layer, arguments = self._layers[at], self._arguments[at]
            weight, gradient = adjoints[first_layer + at], arguments[0][1]
            for sources, _, first in arguments:
                pass_back(sources, weight * first)
            if layer.op == Op.PRODUCT:
                mixed = gradient @ casadi.diag(weight) @ arguments[1][1].T
                hessian += mixed + mixed.T
            elif layer.op != Op.MAX:
                argument = self._combine(arguments[0][0], len(layer.symbols))[0]
                bend = _second_derivative(layer, argument, self._values[first_layer + at])
                hessian += gradient @ casadi.diag(weight * bend) @ gradient.T
        return hessian

    def _split(self, forms: sparse.csr_array) -> dict[int, Any]:
        """The forms' coefficients on each group that they read, a column for each form."""
        entries, blocks = forms.tocoo(), {}
        groups = self._group[entries.col]
        for group in np.unique(groups).tolist():
            own = groups == group
            places = (self._place[entries.col[own]], entries.row[own])
            shape = (self._values[group].numel(), forms.shape[0])
            blocks[group] = _constant(sparse.csc_array((entries.data[own], places), shape))
        return blocks

    def _combine(self, sources: dict[int, Any], count: int) -> tuple[MX, MX]:
        value, gradients = casadi.MX(1, count), casadi.MX(self._width, count)
        for group, matrix in sources.items():
            value += self._values[group].T @ matrix
            if self._gradients[group] is not None:
                gradients += self._gradients[group] @ matrix
        return casadi.densify(value.T), gradients


def _value_and_derivatives(layer: Layer, inputs: tuple[MX, ...]) -> tuple[MX, list[MX]]:
    x = inputs[0]
    if layer.op == Op.PRODUCT:
        return x * inputs[1], [inputs[1], x]
    if layer.op == Op.MAX:
        for other in inputs[1:]:
            x = casadi.fmax(x, other)
        chosen, unclaimed = [], 1
        for one in inputs:
            chosen.append(unclaimed * (one >= x))
            unclaimed = unclaimed - chosen[-1]
        return x, chosen
    if layer.op == Op.POWER:
        return _power(x, layer.exponent, 0), [_power(x, layer.exponent, 1)]
    if layer.op == Op.EXP:
        return (value := casadi.exp(x)), [value]
    if layer.op == Op.LOG:
        return casadi.log(x), [1 / x]
    if layer.op == Op.SIN:
        return casadi.sin(x), [casadi.cos(x)]
    return casadi.cos(x), [-casadi.sin(x)]


def _second_derivative(layer: Layer, x: MX, value: MX) -> MX:
    if layer.op == Op.POWER:
        return _power(x, layer.exponent, 2)
    if layer.op == Op.LOG:
        return -1 / x**2
    return value if layer.op == Op.EXP else -value


def _power(base: MX, exponent: Floats, order: int) -> MX:
    """The derivative of this order of `base ** exponent`."""
    if (exponent == 2).all():
        return (base * base, 2 * base, casadi.MX.ones(len(exponent)) * 2)[order]
    factor = np.prod([exponent - k for k in range(order)], axis=0) * np.ones(len(exponent))
    if order and (exponent % 1).any():
        base = casadi.fmax(base, casadi.DM(np.where(exponent % 1, ROOT_FLOOR, -np.inf)))
    return casadi.DM(factor) * base ** casadi.DM(np.where(factor, exponent - order, 0.0))


def _pattern(matrix: sparse.csc_array) -> Any:
    return casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())


def _constant(matrix: Any) -> Any:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    return casadi.DM(_pattern(matrix), casadi.DM(matrix.data))


def _transposed(matrix: sparse.csr_array, entries: MX) -> MX:
    """The transpose of `matrix`, with `entries` in place of its `data`."""
    parts = (np.arange(matrix.nnz), matrix.indices.copy(), matrix.indptr)
    places = sparse.csc_array(parts, matrix.shape[::-1])
    places.sort_indices()
    if not matrix.nnz:
        return casadi.MX(*places.shape)
    return casadi.MX(_pattern(places), entries[places.data.tolist()])
