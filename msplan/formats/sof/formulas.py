"""A stage's forms as MathOptFormat's functions: affine or quadratic where they can be."""

from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.model.forms import ONE
from msplan.model.tape import Op, Tape, reads

Json = dict[str, Any]
_OPERATORS = {Op.PRODUCT: "*", Op.POWER: "^", Op.MAX: "max"}


class Formulas:
    """`names` has the symbols that are variables in the file."""

    def __init__(self, tape: Tape, names: dict[int, str]) -> None:
        self.has_nonlinear = False
        self._tape = tape
        self._names = names
        self._is_computed = np.ones(tape.size, bool)
        self._is_computed[[ONE, *names]] = False
        is_square = (tape.ops == Op.POWER) & (tape.exponent == 2)
        owners = np.repeat(np.arange(tape.size), tape.arity)
        self._is_beyond_quadratic = self._is_computed & ~(is_square | (tape.ops == Op.PRODUCT))
        self._is_beyond_quadratic[owners[reads(tape.arguments, self._is_computed)]] = True
        self._is_beyond_quadratic &= self._is_computed
        self._first_argument = np.cumsum(tape.arity) - tape.arity

    def function(self, symbols: Ints, coefficients: Floats) -> tuple[Json, float]:
        """The form without its constant, and that constant."""
        constant = float(coefficients[symbols == ONE].sum())
        symbols, coefficients = symbols[symbols != ONE], coefficients[symbols != ONE]
        if self._is_beyond_quadratic[symbols].any():
            return self._nonlinear(symbols, coefficients), constant
        if self._is_computed[symbols].any():
            function, more = self._quadratic(symbols, coefficients)
            return function, constant + more
        terms = self._terms(symbols, coefficients)
        return {"type": "ScalarAffineFunction", "terms": terms, "constant": 0.0}, constant

    def _terms(self, symbols: Ints, coefficients: Floats) -> list[Json]:
        pairs = zip(symbols.tolist(), coefficients.tolist(), strict=True)
        return [{"variable": self._names[s], "coefficient": c} for s, c in pairs if s != ONE and c]

    def _quadratic(self, symbols: Ints, coefficients: Floats) -> tuple[Json, float]:
        curved, tape = self._is_computed[symbols], self._tape
        first = self._first_argument[symbols[curved]]
        left, right = tape.arguments[first], tape.arguments[first + tape.arity[symbols[curved]] - 1]
        half = left.T @ (right * coefficients[curved, None])
        hessian = sparse.triu(half + half.T, format="coo")  # Its row for ONE is the linear part.
        linear = np.bincount(symbols[~curved], coefficients[~curved], tape.size).astype(float)
        is_linear = hessian.row == ONE
        linear[hessian.col[is_linear]] += hessian.data[is_linear]
        entries = (part[~is_linear].tolist() for part in (hessian.row, hessian.col, hessian.data))
        function = {
            "type": "ScalarQuadraticFunction",
            "affine_terms": self._terms(np.flatnonzero(linear), linear[linear != 0]),
            "quadratic_terms": [
                {"variable_1": self._names[i], "variable_2": self._names[j], "coefficient": c}
                for i, j, c in zip(*entries, strict=True)
            ],
            "constant": 0.0,
        }
        return function, float(linear[ONE] / 2)

    def _nonlinear(self, symbols: Ints, coefficients: Floats) -> Json:
        self.has_nonlinear = True
        tape, needed, waiting = self._tape, set(), symbols.tolist()
        while waiting:
            if (symbol := waiting.pop()) not in needed and self._is_computed[symbol]:
                needed.add(symbol)
                waiting += [s for form in self._arguments(symbol) for s in form[0].tolist()]
        numbers = {symbol: number for number, symbol in enumerate(sorted(needed), 1)}

        def term(symbol: int, coefficient: float) -> Any:
            if symbol == ONE:
                return coefficient
            node = {"type": "node", "index": numbers.get(symbol)}
            value = node if symbol in numbers else self._names[symbol]
            return value if coefficient == 1 else {"type": "*", "args": [coefficient, value]}

        def total(symbols: Ints, coefficients: Floats) -> Any:
            terms = list(map(term, symbols.tolist(), coefficients.tolist())) or [0.0]
            return terms[0] if len(terms) == 1 else {"type": "+", "args": terms}

        nodes = []
        for symbol in numbers:
            op = Op(tape.ops[symbol])
            arguments = [total(*form) for form in self._arguments(symbol)]
            arguments += [float(tape.exponent[symbol])] * (op == Op.POWER)
            nodes.append({"type": _OPERATORS.get(op, op.name.lower()), "args": arguments})
        root = total(symbols, coefficients)
        return {"type": "ScalarNonlinearFunction", "root": root, "node_list": nodes}

    def _arguments(self, symbol: int) -> list[tuple[Ints, Floats]]:
        first = self._first_argument[symbol]
        return [row(self._tape.arguments, first + at) for at in range(self._tape.arity[symbol])]


def row(forms: sparse.csr_array, number: int) -> tuple[Ints, Floats]:
    span = slice(forms.indptr[number], forms.indptr[number + 1])
    return forms.indices[span], forms.data[span]
