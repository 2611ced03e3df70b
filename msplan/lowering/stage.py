"""A stage's definition to a `Program`, once, whatever the number of outcomes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.errors import mistake
from msplan.lowering.analysis import Analysis, analyse
from msplan.lowering.intervals import Range
from msplan.lowering.nonlinear import NonlinearTerms
from msplan.lowering.program import Part, Program, Varying
from msplan.lowering.terms import LINEAR, QUADRATIC, DataMap, Entries, Expansion, only
from msplan.model.definition import Block, Constraint, StageDefinition
from msplan.model.forms import ONE, Forms, stacked
from msplan.model.tape import Op, Tape, reads


class Process(Protocol):
    """How a stage moves the states that no decision affects: prices, or beliefs.

    `incoming` are their places in the incoming state, and `passed` in the outgoing one. `columns`
    are the program's columns for the values that the steps give, which begin with those passed.
    """

    incoming: Ints
    passed: Ints
    columns: Ints

    def listed_step(self, states: Floats, which: Ints) -> tuple[Floats, Floats]:
        """For each row of these states and listed outcome: the program's numbers, and the states
        that follow."""
        ...

    def step(self, states: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        """The same for any outcomes."""
        ...


@dataclass(frozen=True, eq=False)
class LoweredStage:
    """`program` has the incoming state's columns, then the variables', in symbol order.

    `tabulate` turns rows of data into rows that `program.varying` describes. Data is the stage's
    randoms, followed by the incoming state if that was lowered as data. With a `process`, the
    numbers also depend on some states, and `tabulate` gives them at typical values of those.
    """

    definition: StageDefinition
    incoming_range: Range | None
    program: Program
    tabulate: DataMap
    column_of: Ints  # For each symbol, or -1.
    incoming_as_data: bool
    process: Process | None = None

    @cached_property
    def analysis(self) -> Analysis:
        return analyse(self.definition, self.incoming_range, incoming_as_data=self.incoming_as_data)

    @cached_property
    def table(self) -> Floats:
        """The listed outcomes."""
        return self.checked_table(self.definition.outcomes)

    def checked_table(self, data: Floats) -> Floats:
        table = self.tabulate(data)
        for outcome in np.flatnonzero(~np.isfinite(table).all(axis=1))[:1]:
            raise mistake(
                f"In {self.definition.title}, a function of the randoms is undefined or infinite "
                f"at {describe_values(self.definition.randoms, data[outcome])}. Check each log, "
                "root and division.",
                self.definition.randoms[0].line if self.definition.randoms else None,
            )
        return table

    def columns(self, block: Block) -> Ints:
        return self.column_of[block.span]

    @cached_property
    def row_spans(self) -> dict[Constraint, slice]:
        """Each constraint's rows in the program. Any rows after them stand for maxima."""
        constraints = self.definition.constraints
        ends = np.cumsum([0, *(block.size for block in constraints)]).tolist()
        return {block: slice(*ends[at : at + 2]) for at, block in enumerate(constraints)}

    def units(self, columns: int, rows: int) -> tuple[Floats, Floats, float]:
        """Of the columns, rows and cost of `program`, or of one grown from it to this size."""
        of_columns, of_rows = np.ones(columns), np.ones(rows)
        if (units := self.definition.units) is None:
            return of_columns, of_rows, 1.0
        own = self.column_of[: len(units.symbols)]
        of_columns[own[own >= 0]] = units.symbols[own >= 0]
        for block, span in self.row_spans.items():
            if block.span.stop <= len(units.rows):  # Else an extensive form added it.
                of_rows[span] = units.rows[block.span]
        return of_columns, of_rows, units.cost

    def column_names(self) -> list[str]:
        names = [f"column_{column}" for column in range(self.program.columns)]
        for blocks, side in (
            (self.definition.incoming, ".incoming"),
            (self.definition.variables, ""),
        ):
            for block in blocks:
                for column, name in zip(self.columns(block), block.element_names(), strict=True):
                    if column >= 0:
                        names[column] = name + side
        return names

    def row_names(self) -> list[str]:
        """A row without a name goes by the line that wrote it."""
        names = [
            name
            for block in self.definition.constraints
            for name in replace(block, name=block.name or block.line).element_names()
        ]
        return names + [f"maximum_row_{row}" for row in range(len(names), self.program.rows)]


def describe_values(blocks: tuple[Block, ...], values: Floats, most: int = 8) -> str:
    """`inflow[SE] = 50, ...` for the blocks' values, side by side."""
    names = [name for block in blocks for name in block.element_names()]
    shown = [f"{name} = {value + 0:.8g}" for name, value in zip(names[:most], values, strict=False)]
    return ", ".join(shown) + f" and {len(names) - most} more" * (len(names) > most)


def lower(
    stage: StageDefinition, incoming: Range | None = None, *, incoming_as_data: bool = False
) -> LoweredStage:
    """`incoming` is the incoming state's range, which can show a function to be monotone.

    With `incoming_as_data` the state has no columns and joins the randoms, so a stage in which it
    multiplies variables is still an LP or QP.
    """
    analysis = analyse(stage, incoming, incoming_as_data=incoming_as_data)
    tape, degree = analysis.tape, analysis.degree
    states, data = tape.symbols(Op.INCOMING), tape.symbols(Op.RANDOM)
    if incoming_as_data:
        states, data = states[:0], np.append(data, states)
    symbols = np.append(states, tape.symbols(Op.VARIABLE))
    column_of = np.full(tape.size, -1)
    column_of[symbols] = np.arange(len(symbols))

    parts = _Parts(Expansion(tape, analysis.decided), column_of)
    parts.add_objective(only(stage.cost, degree <= QUADRATIC))
    parts.add_rows(only(analysis.rows, degree <= LINEAR), analysis)
    parts.add_bounds(stage, symbols)
    nonlinear = _nonlinear_terms(stage, analysis, column_of, data)
    if nonlinear is not None:
        parts.vary("randoms", np.arange(len(data)), Forms.of_symbols(0, tape.size).take(data))
    tabulate = DataMap.of(parts.expansion.tape, stacked(parts.varying_forms), data)
    program = Program(
        **parts.arrays(),
        integer=stage.integer[symbols],
        incoming=len(states),
        varying=Varying(parts.positions),
        nonlinear=nonlinear,
    )
    typical = np.ones((1, len(data)))
    typical[0, : stage.outcomes.shape[1]] = stage.outcomes[0]
    filled = program.realise(np.nan_to_num(tabulate(typical)[0], posinf=0.0, neginf=0.0))
    program = replace(filled, varying=program.varying)
    lowered = LoweredStage(stage, incoming, program, tabulate, column_of, incoming_as_data)
    vars(lowered)["analysis"] = analysis
    return lowered


def quadratic_part(lowered: LoweredStage, form: sparse.csr_array) -> tuple[Program, Floats]:
    """The program that minimises one quadratic form of a stage, and its table of outcomes.

    Where the incoming state is data, its value is unknown and the table holds NaN.
    """
    analysis, outcomes = lowered.analysis, lowered.definition.outcomes
    parts = _Parts(Expansion(analysis.tape, analysis.decided), lowered.column_of)
    parts.add_objective(form)
    arrays = parts.arrays()
    data = np.append(analysis.tape.symbols(Op.RANDOM), analysis.tape.symbols(Op.INCOMING))
    table = DataMap.of(parts.expansion.tape, stacked(parts.varying_forms), data)
    program = Program.of(**arrays, varying=Varying(parts.positions))
    return program, table(
        np.hstack([outcomes, np.full((len(outcomes), len(data) - outcomes.shape[1]), np.nan)])
    )


class _Parts:
    """Sorts each coefficient into a program's fixed arrays, or into what varies."""

    def __init__(self, expansion: Expansion, column_of: Ints) -> None:
        self.expansion = expansion
        self.positions: dict[Part, Ints] = {}
        self.varying_forms: list[Forms] = []
        self._column_of = column_of
        self._width = int(column_of.max()) + 1
        self._arrays: dict[str, Any] = {}

    def arrays(self) -> dict[str, Any]:
        return self._arrays | {"constant": float(self._arrays["constant"][0])}

    def vary(self, part: Part, positions: Ints, forms: Forms) -> None:
        if len(positions):
            self.positions[part] = positions
            self.varying_forms.append(forms)

    def _fill(self, part: Part, array: Floats, positions: Ints, forms: Forms) -> Floats:
        row = np.repeat(np.arange(forms.size), forms.lengths)
        array[positions] = np.bincount(row, forms.coefficients * (forms.symbols == ONE), forms.size)
        varies = np.unique(row[forms.symbols != ONE])
        self.vary(part, positions[varies], forms.take(varies))
        self._arrays[part] = array
        return array

    def _matrix(self, part: Part, entries: Entries, height: int) -> None:
        entries = entries.where(entries.atoms != ONE)
        columns = self._column_of[entries.atoms]
        order = np.lexsort((columns, entries.rows))
        count = len(order)
        data = self._fill(part, np.zeros(count), np.arange(count), entries.coefficients.take(order))
        pointers = np.searchsorted(entries.rows, np.arange(height + 1))
        self._arrays[part] = sparse.csr_array(
            (data, columns[order], pointers), shape=(height, self._width)
        )

    def add_objective(self, cost: sparse.csr_array) -> None:
        entries = self.expansion.entries(cost)
        is_column = self._column_of[entries.atoms] >= 0
        constant, linear = entries.where(entries.atoms == ONE), entries.where(is_column)
        self._fill("constant", np.zeros(1), constant.rows, constant.coefficients)
        columns = self._column_of[linear.atoms]
        self._fill("cost", np.zeros(self._width), columns, linear.coefficients)
        quadratic = entries.where(~is_column & (entries.atoms != ONE))
        bases, weights = _as_squares(self.expansion.tape, quadratic)
        count = weights.size
        self._fill("weight", np.zeros(count), np.arange(count), weights)
        entries = self.expansion.entries(bases)
        self._matrix("factor", entries, count)
        offsets = entries.where(entries.atoms == ONE)
        self._fill("offset", np.zeros(count), offsets.rows, offsets.coefficients)

    def add_rows(self, rows: sparse.csr_array, analysis: Analysis) -> None:
        entries = self.expansion.entries(rows)
        self._matrix("matrix", entries, rows.shape[0])
        sides: Any = (("row_lower", analysis.floored, -1), ("row_upper", analysis.capped, 1))
        for part, limited, sign in sides:
            constants = entries.where((entries.atoms == ONE) & limited[entries.rows])
            moved = constants.coefficients.scaled(np.array([-1.0]))
            self._fill(part, np.where(limited, 0.0, sign * np.inf), constants.rows, moved)

    def add_bounds(self, stage: StageDefinition, symbols: Ints) -> None:
        variables = {block.name: block for block in stage.variables}
        sides: Any = (("lower", stage.lower), ("upper", stage.upper))
        for side, bounds in sides:
            limits = [limit for limit in stage.limits if limit.side == side]
            columns = [self._column_of[variables[limit.name].span] for limit in limits]
            forms = stacked([Forms.of_matrix(stage.rows[limit.span]) for limit in limits])
            self._fill(side, bounds[symbols], np.concatenate([np.empty(0, int), *columns]), forms)


def _as_squares(tape: Tape, quadratic: Entries) -> tuple[sparse.csr_array, Forms]:
    """Bases and weights of halved squares. A product ab is ((a + b)^2 - (a - b)^2) / 4."""
    is_square = tape.ops[quadratic.atoms] == Op.POWER
    squares, products = quadratic.where(is_square), quadratic.where(~is_square)
    bases = tape.arguments[tape.argument_rows(squares.atoms)]
    weights = [squares.coefficients.scaled(np.array([2.0]))]
    if len(products.atoms):
        pairs = tape.arguments[tape.argument_rows(products.atoms)]
        left, right = _balanced(pairs[0::2], pairs[1::2])
        bases = sparse.vstack([bases, left + right, left - right], "csr")
        weights += [products.coefficients.scaled(np.array([half])) for half in (0.5, -0.5)]
    return bases, stacked(weights)


def _balanced(left: sparse.csr_array, right: sparse.csr_array) -> tuple[Any, Any]:
    """The same products from factors of like size, or the two squares would cancel badly."""
    sizes = [np.maximum(abs(side[:, 1:]).sum(axis=1), 1e-100) for side in (left, right)]
    ratio = np.exp2(np.round(np.log2(sizes[1] / sizes[0]) / 2))[:, None]
    return sparse.csr_array(left * ratio), sparse.csr_array(right * (1 / ratio))


def _nonlinear_terms(
    stage: StageDefinition, analysis: Analysis, column_of: Ints, data: Ints
) -> NonlinearTerms | None:
    in_cost, in_rows = analysis.degree > QUADRATIC, analysis.degree > LINEAR
    if not (reads(stage.cost, in_cost).any() or reads(analysis.rows, in_rows).any()):
        return None
    cost, rows = only(stage.cost, in_cost), only(analysis.rows, in_rows)
    needed = analysis.tape.needed_by(sparse.vstack([cost, rows], "csr"))
    needed[data] = needed[column_of >= 0] = True
    symbols = np.flatnonzero(needed)
    column_symbols = np.flatnonzero(column_of[symbols] >= 0)
    return NonlinearTerms(
        tape=analysis.tape.select(symbols),
        cost=cost[:, symbols],
        rows=rows[:, symbols],
        column_symbols=column_symbols,
        columns=column_of[symbols[column_symbols]],
        start=stage.start[symbols[column_symbols]],
        data_symbols=np.searchsorted(symbols, data),
        randoms=np.zeros(len(data)),
    )
