"""A stage as arrays: the one form that every solver takes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints, changed
from msplan.model.tape import widened

if TYPE_CHECKING:
    from msplan.lowering.nonlinear import NonlinearTerms

Part = Literal[
    "cost", "constant", "lower", "upper", "row_lower", "row_upper",
    "matrix", "factor", "offset", "weight", "randoms",
]  # fmt: skip


@dataclass(frozen=True)
class Varying:
    """The entries of a program that differ from outcome to outcome.

    An outcome is one row of numbers. `row[span(part)]` replaces the entries `at(part)` of that
    part. In `matrix` and `factor` those are positions in the CSR `data`; `constant` has the one
    position 0; `randoms` are the raw values that the nonlinear terms read.
    """

    positions: dict[Part, Ints] = field(default_factory=dict)

    def at(self, part: Part) -> Ints:
        return self.positions.get(part, np.empty(0, np.int64))

    def span(self, part: Part) -> slice:
        return self._spans.get(part, slice(0, 0))

    @property
    def width(self) -> int:
        return sum(map(len, self.positions.values()))

    @cached_property
    def _spans(self) -> dict[Part, slice]:
        ends = np.cumsum([0, *map(len, self.positions.values())]).tolist()
        return {part: slice(*ends[i : i + 2]) for i, part in enumerate(self.positions)}


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `constant + cost @ z + sum(weight * (factor @ z + offset) ** 2) / 2`
    with `row_lower <= matrix @ z <= row_upper` and `lower <= z <= upper`.

    The first `incoming` columns are the incoming state: each solve fixes them, whatever their
    bounds say. Weights may be negative where the sum is convex all the same. `nonlinear` adds
    terms to the objective and to the rows. Varying entries hold a typical outcome's values.
    """

    cost: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    factor: sparse.csr_array
    offset: Floats
    weight: Floats
    constant: float = 0.0
    incoming: int = 0
    varying: Varying = field(default_factory=Varying)
    nonlinear: "NonlinearTerms | None" = None

    @classmethod
    def of(cls, cost: Any, matrix: Any = None, *, factor: Any = None, **parts: Any) -> "Program":
        """A program from dense or sparse parts. Those left out are empty, free, 0 or 1."""
        cost = np.asarray(cost, float)
        matrix, factor = (
            sparse.csr_array((0, len(cost)) if given is None else given, dtype=float)
            for given in (matrix, factor)
        )
        for name, size, default in (
            ("row_lower", matrix.shape[0], -np.inf),
            ("row_upper", matrix.shape[0], np.inf),
            ("lower", len(cost), -np.inf),
            ("upper", len(cost), np.inf),
            ("integer", len(cost), False),
            ("offset", factor.shape[0], 0.0),
            ("weight", factor.shape[0], 1.0),
        ):
            parts[name] = np.full(size, parts.get(name, default), type(default))
        return cls(cost=cost, matrix=matrix, factor=factor, **parts)

    @property
    def columns(self) -> int:
        return len(self.cost)

    @property
    def rows(self) -> int:
        return len(self.row_lower)

    @property
    def is_quadratic(self) -> bool:
        return len(self.weight) > 0

    @property
    def is_linear(self) -> bool:
        """With or without integers."""
        return self.nonlinear is None and not len(self.weight)

    @cached_property
    def is_integer(self) -> bool:
        return bool(np.count_nonzero(self.integer[self.incoming :]))

    def hessian(self) -> sparse.csr_array:
        return sparse.csr_array(self.factor.T @ (self.factor * self.weight[:, None]))

    def objective(self, point: Floats) -> float:
        """The linear and quadratic terms at `point`."""
        residual = self.factor @ point + self.offset
        return float(self.constant + self.cost @ point + self.weight @ residual**2 / 2)

    def realise(self, outcome: Floats) -> "Program":
        """This program with one outcome's numbers written in, and nothing left varying."""
        changes: dict[str, Any] = {"varying": Varying()}
        for part, positions in self.varying.positions.items():
            values = outcome[self.varying.span(part)]
            if part == "constant":
                changes[part] = float(values[0])
            elif part == "randoms":
                assert self.nonlinear is not None
                changes["nonlinear"] = replace(self.nonlinear, randoms=values)
            else:
                changes[part] = entries = getattr(self, part).copy()
                (entries.data if sparse.issparse(entries) else entries)[positions] = values
        return replace(self, **changes)

    def with_columns(self, cost: Floats, lower: Floats, upper: Floats) -> "Program":
        """This program with continuous columns appended that no row uses yet."""
        width = self.columns + len(cost)
        return changed(
            self,
            cost=np.concatenate([self.cost, cost]),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            integer=np.concatenate([self.integer, np.zeros(len(cost), bool)]),
            matrix=widened(self.matrix, width),
            factor=widened(self.factor, width),
        )

    def with_rows(self, matrix: Any, lower: Floats, upper: Floats) -> "Program":
        return replace(
            self,
            matrix=_stacked(self.matrix, sparse.csr_array(matrix)),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def with_squares(self, factor: Any, weight: Floats) -> "Program":
        return replace(
            self,
            factor=_stacked(self.factor, sparse.csr_array(factor)),
            offset=np.append(self.offset, np.zeros(len(weight))),
            weight=np.append(self.weight, weight),
        )


class ProgramNumbers(NamedTuple):
    """The numbers of linear programs that have one structure, with a row for each program."""

    cost: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    entries: Floats
    constant: Floats

    @classmethod
    def of(cls, programs: Sequence[Program]) -> "ProgramNumbers":
        parts = [
            (p.cost, p.lower, p.upper, p.row_lower, p.row_upper, p.matrix.data, p.constant)
            for p in programs
        ]
        return cls._make(np.array(part, float) for part in zip(*parts, strict=True))

    def with_column(self, cost: Floats, lower: Floats) -> "ProgramNumbers":
        """As `Program.with_columns`, for one with no upper bound."""
        return self._replace(
            cost=np.column_stack([self.cost, cost]),
            lower=np.column_stack([self.lower, lower]),
            upper=np.column_stack([self.upper, np.full(len(cost), np.inf)]),
        )


def _stacked(top: sparse.csr_array, bottom: sparse.csr_array) -> sparse.csr_array:
    # By hand, because `Varying` needs the entries of `top` to keep their positions.
    data = np.append(top.data, bottom.data)
    indices = np.append(top.indices, bottom.indices)
    pointers = np.append(top.indptr, bottom.indptr[1:] + top.indptr[-1])
    return sparse.csr_array((data, indices, pointers), (len(pointers) - 1, top.shape[1]))
