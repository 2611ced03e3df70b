"""A user's model read as a design problem: a region, a cost, and the tests that a design faces."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.errors import mistake, warn
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Program
from msplan.lowering.stage import describe_values
from msplan.lowering.terms import LINEAR, degree_of, degrees
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.proximal.convexified import Convexified
from msplan.methods.twostage.proximal.cost import DesignCost
from msplan.methods.twostage.proximal.region import Region
from msplan.methods.twostage.proximal.rows import RowFunctions, TapeInputs
from msplan.methods.twostage.proximal.tails import Tail
from msplan.model.definition import Constraint, Reliability, StageDefinition
from msplan.model.tape import Op

FEW_FAILURES = 10


def refusal(model: LoweredModel) -> str | None:
    if reason := first_stage.refusal(model, takes_reliabilities=True, takes_risk=True):
        return reason
    stages, node = model.definition.stages, model.graph.root[0][0]
    first = stages[node]
    for block in first.reliabilities:
        return (
            f"the {block.kind} constraint at {block.line} is in the first stage, which decides "
            "after seeing its own data; put the constraint and its randoms in a second stage"
        )
    if not first.variables:
        return "it needs a first stage with something to decide"
    for child, _ in model.children(node):
        for variable in stages[child].variables:
            return (
                f"the second stage decides {variable.name!r} at {variable.line}, and may only test "
                "the first stage's decision; write that as an expression of the states and "
                "randoms, or move it to the first stage"
            )
        for rows in stages[child].constraints:
            if rows.sense == "==":
                return f"the second stage has an equality, at {rows.line}, and nothing to decide"
    return None


@dataclass(frozen=True)
class Requirement:
    """Rows that must hold, always (`Constraint`) or reliably enough."""

    block: Constraint | Reliability
    stage: StageDefinition
    tail: Tail

    @property
    def kind(self) -> str:
        return self.block.kind if isinstance(self.block, Reliability) else "always"


class DesignProblem:
    """A point is the first stage's variables. `region` has their bounds, linear rows and
    equalities; the other rows are `requirements`."""

    def __init__(self, model: LoweredModel) -> None:
        self.first = first = first_stage.FirstStage(model)
        stage, link = first.stage.definition, model.links[first.node]
        self._variables = stage.tape.symbols(Op.VARIABLE)
        data = np.append(model.initial, stage.outcomes[0])[None]
        known = np.append(stage.tape.symbols(Op.INCOMING), stage.tape.symbols(Op.RANDOM))
        own = self._inputs(stage, self._variables, self._variables, known, data)
        linear, curved = self._linear_part(stage)
        self.equalities = [block for block in curved if block.sense == "=="]
        self.region = Region(linear)
        if self.equalities:
            forms = sparse.vstack([curved.pop(block) for block in self.equalities], "csr")
            self.region = Region(linear, partial(_with_slopes, own.rows(forms)))
        self.requirements = _requirements(stage, own, curved)

        later = []
        probabilities: list[Floats] = [np.empty(0)]
        for child, chance in model.children(first.node):
            second = model.definition.stages[child]
            incoming, randoms = (second.tape.symbols(op) for op in (Op.INCOMING, Op.RANDOM))
            outgoing = link.symbols[link.picks[child]]
            inputs = self._inputs(second, incoming, outgoing, randoms, second.outcomes)
            blocks: list[Constraint | Reliability] = [*second.reliabilities, *second.constraints]
            tests = {block: second.rows[block.span] for block in blocks}
            self.requirements += _requirements(second, inputs, tests)
            later.append(_checked(inputs.rows(second.cost), second, second.cost_line))
            probabilities.append(chance * second.probabilities)
        if not any(model.definition.stages[c].cost.nnz for c, _ in model.children(first.node)):
            later = []
        self.outcomes = sum(map(len, probabilities))
        discount = float(model.definition.discounts[first.node])
        risk = model.definition.risk_after(first.node) if later else stage.risk
        self.cost = DesignCost(
            own.rows(stage.cost), later, np.concatenate(probabilities), discount, risk
        )

    def _inputs(
        self, stage: StageDefinition, symbols: Ints, variables: Ints, known: Ints, data: Floats
    ) -> TapeInputs:
        column = np.full(stage.tape.size, -1)
        column[symbols] = np.searchsorted(self._variables, variables)
        return TapeInputs(stage.tape, column, len(self._variables), known, data)

    def _linear_part(self, stage: StageDefinition) -> tuple[Program, dict[Constraint, Any]]:
        """The bounds and linear rows, and what is left of each constraint."""
        program, lowered = self.first.program, self.first.stage
        degree = degrees(stage.tape, stage.tape.depends_on(Op.VARIABLE, Op.INCOMING))
        is_linear, curved = np.zeros(program.rows, bool), {}
        for block, span in lowered.row_spans.items():
            is_linear[span] = degree_of(stage.rows[block.span], degree) <= LINEAR
            if not is_linear[span].all():
                curved[block] = stage.rows[block.span][~is_linear[span]]
        matrix, states = program.matrix[is_linear], lowered.program.incoming
        used = matrix[:, :states] @ program.lower[:states]
        columns = lowered.column_of[self._variables]
        linear = Program.of(
            np.zeros(len(columns)),
            matrix[:, columns],
            row_lower=program.row_lower[is_linear] - used,
            row_upper=program.row_upper[is_linear] - used,
            lower=program.lower[columns],
            upper=program.upper[columns],
        )
        return linear, curved


def _requirements(
    stage: StageDefinition, inputs: TapeInputs, tests: dict[Any, sparse.csr_array]
) -> list[Requirement]:
    requirements = []
    for block, forms in tests.items():
        mass, sign = 0.0, 1.0
        if isinstance(block, Reliability):
            mass = 1 - block.probability if block.kind == "chance" else block.probability
        elif block.sense == ">=":
            sign = -1.0
        if forms.shape[0]:
            rows = _checked(inputs.rows(sign * forms), stage, block.line)
            requirements.append(Requirement(block, stage, Tail(rows, stage.probabilities, mass)))
    return requirements


def _with_slopes(rows: RowFunctions, point: Floats) -> tuple[Floats, Floats]:
    trace, every = Convexified.around(rows, point)(point), np.arange(rows.count)
    return trace.values[:, 0], trace.slopes_of(every, np.zeros_like(every))


def _checked(rows: RowFunctions, stage: StageDefinition, line: str) -> RowFunctions:
    if rows.undefined.any():
        raise mistake(
            f"In {stage.title}, a function of the randoms is undefined or infinite at "
            f"{describe_values(stage.randoms, stage.outcomes[rows.undefined.argmax()])}. "
            "Check each log, root and division.",
            line,
        )
    return rows


def warn_of_small_samples(statement: DesignProblem) -> None:
    """A design can be fitted to about one failure for each variable that the rows read."""
    for requirement in statement.requirements:
        block, tail = requirement.block, requirement.tail
        sampled = [random for random in requirement.stage.randoms if random.is_sampled]
        if requirement.kind == "always" or not sampled:
            continue
        count, states = len(sampled[0].values), sum(s.size for s in requirement.stage.incoming)
        wanted = max(FEW_FAILURES, 2 * states)
        if (expected := tail.mass * count) < wanted - 1e-6:
            warn(
                f"{block.line}: A sample of {count:,} is too small for this {requirement.kind} "
                f"constraint: its tail holds only {expected:.3g} samples, so the design will be "
                f"less reliable than it seems. Try samples={round(10 * wanted / tail.mass)}."
            )
