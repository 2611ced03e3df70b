"""MathOptFormat's functions, gathered as the rows of one vector."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from msplan.files import MAX_NESTING
from msplan.formats.building import products, scattered
from msplan.formats.sof.document import JsonValue
from msplan.model import functions
from msplan.model.expression import Expression

SCALAR = ("Variable", "ScalarAffineFunction", "ScalarQuadraticFunction", "ScalarNonlinearFunction")
VECTOR = ("VectorOfVariables", "VectorAffineFunction")
_ANY = range(1, 2**31)
_OPERATORS: dict[str, tuple[Any, Callable[..., Any]]] = {
    "+": (_ANY, lambda *terms: reduce(operator.add, terms)),
    "-": ((1, 2), lambda first, *second: first - second[0] if second else -first),
    "*": (_ANY, lambda *factors: reduce(operator.mul, factors)),
    "/": ((2,), operator.truediv),
    "^": ((2,), operator.pow),
    "min": (_ANY, lambda first, *rest: functions.minimum(first, *rest) if rest else first),
    "max": (_ANY, lambda first, *rest: functions.maximum(first, *rest) if rest else first),
    **{x: ((1,), getattr(functions, x)) for x in ("abs", "sqrt", "exp", "log", "sin", "cos")},
}


class Functions:
    """`variables` gives each name's position in the vector that `of` is later given."""

    def __init__(self, variables: dict[str, int]) -> None:
        self._variables = variables
        self._constants: list[float] = []
        self._linear: list[tuple[int, int, float]] = []
        self._quadratic: list[tuple[int, int, int, float]] = []
        self._nonlinear: dict[int, JsonValue] = {}

    def column(self, name: JsonValue) -> int:
        return self._variables[name.among(self._variables, "variable")]

    def add(self, function: JsonValue) -> range:
        """Returns the function's rows."""
        first, kind = len(self._constants), function["type"].text()
        if kind == "Variable":
            self._add_variable(function.only("type", "name")["name"])
        elif kind == "VectorOfVariables":
            for name in function.only("type", "variables")["variables"]:
                self._add_variable(name)
        elif kind == "ScalarAffineFunction":
            self._add_affine(function.only("type", "terms", "constant"), "terms")
        elif kind == "ScalarQuadraticFunction":
            function.only("type", "affine_terms", "quadratic_terms", "constant")
            self._add_affine(function, "affine_terms")
            for term in function["quadratic_terms"]:  # The function has x'Qx / 2.
                one, other = self.column(term["variable_1"]), self.column(term["variable_2"])
                weight = term["coefficient"].number() / (2 if one == other else 1)
                self._quadratic.append((first, one, other, weight))
        elif kind == "VectorAffineFunction":
            function.only("type", "terms", "constants")
            self._constants += [constant.number() for constant in function["constants"]]
            for term in function["terms"]:
                row = first + term["output_index"].position(len(self._constants) - first)
                self._add_term(row, term["scalar_term"])
        elif kind == "ScalarNonlinearFunction":
            self._constants.append(0.0)
            self._nonlinear[first] = function.only("type", "root", "node_list")
        else:
            raise function.unsupported(f"the function {kind:.60}", SCALAR + VECTOR)
        return range(first, len(self._constants))

    def _add_variable(self, name: JsonValue) -> None:
        self._linear.append((len(self._constants), self.column(name), 1.0))
        self._constants.append(0.0)

    def _add_affine(self, function: JsonValue, key: str) -> None:
        for term in function[key]:
            self._add_term(len(self._constants), term)
        self._constants.append(function["constant"].number())

    def _add_term(self, row: int, term: JsonValue) -> None:
        self._linear.append((row, self.column(term["variable"]), term["coefficient"].number()))

    def of(self, symbols: Expression) -> Expression:
        count = len(self._constants)
        linear, quadratic = np.reshape(self._linear, (-1, 3)), np.reshape(self._quadratic, (-1, 4))
        places = tuple(linear[:, :2].T.astype(int))
        total = sparse.csr_array((linear[:, 2], places), (count, symbols.size)) @ symbols
        rows, left, right = quadratic[:, :3].T.astype(int)
        total = total + products(symbols, rows, left, right, quadratic[:, 3], count)
        if self._nonlinear:
            values = [
                _NonlinearFunction(self, one, symbols).value() for one in self._nonlinear.values()
            ]
            values = [0 * symbols[:0].sum() + value for value in values]
            total = total + scattered(functions.stack(values), list(self._nonlinear), count)
        return total + np.array(self._constants)


class _NonlinearFunction:
    """One nonlinear function. A listed node is worked out once, however often it is used."""

    def __init__(self, owner: Functions, function: JsonValue, symbols: Expression) -> None:
        self._owner = owner
        self._root = function["root"]
        self._nodes = list(function["node_list"])
        self._symbols = symbols
        self._known: dict[int, Any] = {}

    def value(self) -> Any:
        with np.errstate(all="ignore"):
            for at in range(len(self._nodes)):  # In order, which keeps the recursion shallow.
                self._listed(at, 0)
            return self._of(self._root, 0)

    def _listed(self, at: int, depth: int) -> Any:
        if at not in self._known:
            self._known[at] = self._of(self._nodes[at], depth + 1)
        return self._known[at]

    def _of(self, node: JsonValue, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise self._root.error(
                f"the function refers to itself, or nests deeper than {MAX_NESTING} levels."
            )
        if isinstance(node.raw, str):
            return self._symbols[self._owner.column(node)]
        if not isinstance(node.raw, dict):
            return np.float64(node.number())
        kind = node["type"].text()
        if kind == "real":
            return np.float64(node["value"].number())
        if kind == "variable":
            return self._symbols[self._owner.column(node["name"])]
        if kind == "node":
            return self._listed(node["index"].position(len(self._nodes)), depth)
        if kind not in _OPERATORS:
            raise node.unsupported(f"the operator {kind!r:.60}", _OPERATORS)
        counts, apply = _OPERATORS[kind]
        arguments = [self._of(argument, depth + 1) for argument in node["args"]]
        if len(arguments) not in counts:
            raise node.error(f"{kind} cannot take {len(arguments)} arguments.")
        return apply(*arguments)
