"""The extensive form of a two-stage model, evaluated a whole node's scenarios at a time.

A column is a variable of the form. A slot is a column as one scenario sees it: the first stage's
states have a slot in each scenario, so each scenario's share of a derivative can be told apart.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.stage import LoweredStage
from msplan.lowering.starts import inside, with_starts, within_domains
from msplan.methods.twostage.common.kkt import undefined_start
from msplan.methods.twostage.common.scales import propagate_scales
from msplan.methods.twostage.filter_sqp.derivatives import SparseDerivatives
from msplan.model.tape import Op
from msplan.solvers.stage_solver import StageSolver
from msplan.solvers.verification import realised

ORDINARY = 10.0  # Sizes within this factor of 1 are left alone.


class NodeScenarios:
    """A node's copies of its stage. `columns[scenario]` are read by the symbols `inputs`.

    The first `shared` of them belong to the first stage. `known` is an incoming state given as
    numbers, and `weights` are the scenarios' discounted probabilities.
    """

    def __init__(
        self, stage: LoweredStage, weight: float, first_column: int, outgoing: Ints, known: Floats
    ) -> None:
        self.stage, self.shared, self._known = stage, len(outgoing), known
        self.tape = tape = stage.analysis.tape
        self.weights = weight * stage.definition.probabilities
        count, states = len(self.weights), tape.symbols(Op.INCOMING)
        self.variables = tape.symbols(Op.VARIABLE)
        self.is_written = stage.definition.tape.ops[self.variables] == Op.VARIABLE
        self.inputs = np.append(states[: self.shared], self.variables)
        self.own = first_column + np.arange(count * len(self.variables)).reshape(count, -1)
        self.columns = np.hstack([np.tile(outgoing, (count, 1)), self.own])
        self.forms = sparse.vstack([stage.definition.cost, stage.analysis.rows], "csr")
        self.derivatives = SparseDerivatives(tape, self.inputs, self.forms)
        self._data = np.zeros((tape.size, count))
        self._data[tape.symbols(Op.RANDOM)] = stage.definition.outcomes.T
        self._data[states[self.shared :]] = known[:, None]

    def values(self, point: Floats) -> Floats:
        return self.tape.evaluate(self._filled(point))

    def _filled(self, point: Floats) -> Floats:
        values = self._data.copy()
        values[self.inputs] = point[self.columns.T]
        return values

    def bounds(self) -> tuple[Floats, Floats]:
        program, table = self.stage.program, self.stage.table
        lower, upper = (realised(program, side, table) for side in ("lower", "upper"))
        mine, shape = slice(program.incoming, None), self.own.shape
        return np.broadcast_to(lower[..., mine], shape), np.broadcast_to(upper[..., mine], shape)

    def begin(self, point: Floats, given: Floats) -> None:
        """Write values into `point` at which the stage's functions are defined: if possible the
        `given` ones, where those are not NaN."""
        lower, upper = self.bounds()
        definition, program = self.stage.definition, self.stage.program
        guess = inside(np.zeros(self.own.shape), lower, upper)
        point[self.own] = np.where(np.isnan(given), guess, np.clip(given, lower, upper))
        for scenario in self._undefined(point):
            deadline.check()
            own, least, most = self.own[scenario], lower[scenario], upper[scenario]
            state = np.append(point[self.columns[scenario, : self.shared]], self._known)
            parts = (inside(point[own], least, most), least, most)
            terms = program.realise(self.stage.table[scenario]).nonlinear
            point[own] = within_domains(terms, *(np.append(state, x) for x in parts))[len(state) :]
        if len(self._undefined(point)):
            raise undefined_start(definition)

    def _undefined(self, point: Floats) -> Ints:
        """The scenarios with a value or slope that is not finite, once the maxima are filled in."""
        as_written = self.stage.definition.tape.evaluate(self._filled(point))
        point[self.own] = as_written[self.variables].T
        values = self.values(point)
        numbers = np.vstack([self.forms @ values, self.derivatives(values)])
        return np.flatnonzero(~np.isfinite(numbers).all(axis=0))


@dataclass(frozen=True, eq=False)
class FormPoint:
    """The form at `point`. A row's `excess` is how far it is on the wrong side of zero."""

    form: "BlockForm"
    point: Floats
    cost: float
    cost_size: float  # The same sum, with each term's absolute value.
    rows: Floats
    excess: Floats
    tapes: list[Floats]

    def moved(self, by: Floats) -> "FormPoint":
        return self.form.at(self.point + by)

    @cached_property
    def slopes(self) -> tuple[Floats, sparse.csr_array]:
        """The cost's gradient and the rows' Jacobian, by slot."""
        return self.form.slopes(self.tapes)

    @cached_property
    def gradient(self) -> Floats:
        return np.bincount(self.form.slot_columns, self.slopes[0], len(self.point)).astype(float)

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        by_slot = self.slopes[1]
        parts = (by_slot.data.copy(), self.form.slot_columns[by_slot.indices], by_slot.indptr)
        return sparse.csr_array(parts, (len(self.rows), len(self.point)))

    @cached_property
    def scale(self) -> Floats:
        """The unit in which each column's steps are measured."""
        return np.maximum(np.abs(self.point), self.form.least_scale)

    @cached_property
    def reach(self) -> Floats:
        """How far a step of one unit in every column can move each row."""
        reach = abs(self.jacobian) @ self.scale
        return np.where(reach > 1e-50, reach, 1.0)

    @property
    def rounding(self) -> float:
        return 1e-14 * self.cost_size

    @property
    def violation(self) -> float:
        return float(self.excess.max(initial=0.0))

    @property
    def is_defined(self) -> bool:
        parts = (self.cost, self.rows, self.slopes[0], self.slopes[1].data)
        return all(np.isfinite(part).all() for part in parts)


class BlockForm:
    """Minimise the expected cost, with `row_lower <= rows <= row_upper` and bounds on the columns.

    `nodes[0]` is the first stage, whose columns and slots come first and are numbered alike. Its
    variables start at `decision`, and are of about the size `scale`.
    """

    def __init__(self, model: LoweredModel, decision: Floats, scale: Floats) -> None:
        ((first, _),) = model.children(ROOT)
        initial = model.initial[model.links[ROOT].picks[first]]
        self.nodes = [NodeScenarios(model.stages[first], 1.0, 0, np.empty(0, np.int64), initial)]
        self.outgoing = model.outgoing_columns(first) - len(initial)
        for child, probability in model.children(first):
            if weight := float(model.definition.discounts[first]) * probability:
                used = sum(node.own.size for node in self.nodes)
                read = self.outgoing[model.links[first].picks[child]]
                self.nodes.append(
                    NodeScenarios(model.stages[child], weight, used, read, np.empty(0))
                )

        nodes = self.nodes
        self.lower, self.upper = map(_joined, zip(*(node.bounds() for node in nodes), strict=True))
        self.slot_columns = _joined(node.columns for node in nodes)
        self.column_weights = _joined(np.repeat(n.weights, n.own.shape[1]) for n in nodes)
        self.row_weights = _joined(np.repeat(n.weights, n.forms.shape[0] - 1) for n in nodes)
        floored = _joined(np.tile(n.stage.analysis.floored, len(n.weights)) for n in nodes)
        capped = _joined(np.tile(n.stage.analysis.capped, len(n.weights)) for n in nodes)
        self.row_lower = np.where(floored, 0.0, -np.inf)
        self.row_upper = np.where(capped, 0.0, np.inf)
        self.first_slots = np.cumsum([0, *(node.columns.size for node in nodes)])
        self.first_rows = np.cumsum([0, *(len(n.weights) * (n.forms.shape[0] - 1) for n in nodes)])
        self._pattern = self._jacobian_pattern()
        self.start = self._start(decision)
        self.least_scale = self._least_scale(np.minimum(scale, np.maximum(np.abs(decision), 1.0)))

    def _least_scale(self, sizes: Floats) -> Floats:
        """1, unless the first stage's sizes are far from it: its rows then pass those on."""
        first, known = self.nodes[0], np.full(len(self.start), np.nan)
        known[first.own[0, first.is_written]] = sizes
        if not (np.abs(np.log(sizes)) > np.log(ORDINARY)).any():
            return np.ones(len(known))
        found = np.nan_to_num(propagate_scales(self.at(self.start).jacobian, known), nan=1.0)
        found = np.minimum(found, np.where(self.upper > self.lower, self.upper - self.lower, 1.0))
        return np.clip(1.0, found / ORDINARY, found * ORDINARY)

    def _start(self, decision: Floats) -> Floats:
        point = np.zeros(len(self.lower))
        for node in self.nodes:
            given = node.stage.definition.start[node.variables]
            if node is self.nodes[0]:
                given[node.is_written] = decision
            node.begin(point, given)
        return point

    def completed(self, decision: Floats, solver: str) -> Floats:
        """The point at which each scenario makes the best of this first stage."""
        point = self._start(decision)
        for node in (node for node in self.nodes[1:] if node.own.size):
            scenarios = StageSolver(with_starts(node.stage), node.stage.table, solver=solver)
            found = scenarios.solve_all(point[node.columns[0, : node.shared]], wants_solution=True)
            solved = found.status == 0
            point[node.own[solved]] = found.primal[solved, node.shared :]
        return point

    def decision(self, point: Floats) -> Floats:
        """The first stage's variables as the user wrote them."""
        return point[self.nodes[0].own[0, self.nodes[0].is_written]]

    @np.errstate(all="ignore")
    def at(self, point: Floats) -> FormPoint:
        deadline.check()
        point = np.clip(point, self.lower, self.upper)
        tapes = [node.values(point) for node in self.nodes]
        cost, size, rows = 0.0, 0.0, []
        for node, values in zip(self.nodes, tapes, strict=True):
            results, terms = node.forms @ values, node.stage.definition.cost
            cost += results[0] @ node.weights
            size += np.abs(terms.data) @ np.abs(values[terms.indices]) @ node.weights
            rows.append(results[1:].T)
        joined = _joined(rows)
        excess = np.abs(joined - np.clip(joined, self.row_lower, self.row_upper))
        return FormPoint(self, point, float(cost), float(size), joined, excess, tapes)

    def slopes(self, tapes: list[Floats]) -> tuple[Floats, sparse.csr_array]:
        gradients, entries = [], []
        for node, values in zip(self.nodes, tapes, strict=True):
            slopes, of_cost = node.derivatives(values).T, node.derivatives.rows == 0
            gradient = np.zeros(node.columns.shape)
            gradient[:, node.derivatives.columns[of_cost]] = slopes[:, of_cost]
            gradients.append(gradient * node.weights[:, None])
            entries.append(slopes[:, ~of_cost])
        shape = (len(self.row_lower), len(self.slot_columns))
        return _joined(gradients), sparse.csr_array((_joined(entries), *self._pattern), shape)

    def _jacobian_pattern(self) -> tuple[Ints, Ints]:
        slots, lengths = [], []
        for node, first in zip(self.nodes, self.first_slots, strict=False):
            rows, columns = node.derivatives.rows, node.derivatives.columns
            starts = first + len(node.inputs) * np.arange(len(node.weights))
            slots.append(starts[:, None] + columns[rows > 0])
            each = np.bincount(rows, minlength=node.forms.shape[0])[1:]
            lengths.append(np.tile(each, len(node.weights)))
        return _joined(slots), np.append(0, np.cumsum(_joined(lengths)))

    def column_names(self) -> Iterator[str]:
        for node in self.nodes:
            yield from node.stage.column_names()[node.stage.program.incoming :] * len(node.weights)

    def row_names(self, rows: Ints) -> Iterator[str]:
        """Of these rows, which are sorted."""
        for node, first, last in zip(
            self.nodes, self.first_rows, self.first_rows[1:], strict=False
        ):
            names, title = node.stage.row_names(), node.stage.definition.title
            for row in rows[(rows >= first) & (rows < last)].tolist():
                outcome, own = divmod(row - first, len(names))
                where = "" if node is self.nodes[0] else f" in {title}"
                yield names[own] + where + (f", outcome {outcome}" if len(node.weights) > 1 else "")


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in parts])
