"""A node and all that can follow it as one stage: a copy of each child for each outcome.

The copies are made on the tape, so the result is lowered and solved like any other stage. The
node's own symbols and constraints come first, where they were.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.lowering.local import for_local_solver
from msplan.lowering.model import LoweredModel
from msplan.lowering.stage import LoweredStage, lower
from msplan.lowering.terms import DataMap
from msplan.model import risk
from msplan.model.definition import Constraint, StageDefinition, Variable
from msplan.model.forms import ONE, Forms
from msplan.model.tape import Op, Tape, widened

MEASURES = (risk.Expectation, risk.CVaR, risk.WorstCase, risk.Entropic)


class ExtensiveForm:
    def __init__(self, model: LoweredModel) -> None:
        self.model = model
        self._merged: dict[int, StageDefinition] = {}
        self._lowered: dict[int, LoweredStage] = {}

    def branches(self, node: int) -> list[tuple[int, Floats, Floats]]:
        """Each child, with its outcomes and their probabilities as seen from `node`."""
        stages = self.model.definition.stages
        arcs = self.model.children(node)
        return [(c, stages[c].outcomes, p * stages[c].probabilities) for c, p in arcs]

    def lowered(self, node: int) -> LoweredStage:
        if node not in self._lowered:
            stage = lower(self._definition(node), self.model.incoming_ranges[node])
            self._lowered[node] = stage if self.model.doubt is None else for_local_solver(stage)
        return self._lowered[node]

    def _definition(self, node: int) -> StageDefinition:
        needed = {node}
        for earlier in self.model.definition.reachable:
            if earlier in needed and earlier not in self._merged:
                needed.update(child for child, _, _ in self.branches(earlier))
        for later in sorted(needed - self._merged.keys(), reverse=True):
            deadline.check()
            self._merged[later] = self._merge(later)
        return self._merged[node]

    def _merge(self, node: int) -> StageDefinition:
        definition, link = self.model.definition, self.model.links[node]
        if not (branches := self.branches(node)):
            return definition.stages[node]
        graft = Graft(definition.stages[node])
        costs = [
            graft.add(self._merged[child], link.symbols[link.picks[child]], outcomes)
            for child, outcomes, _ in branches
        ]
        probabilities = np.concatenate([p for _, _, p in branches])
        cost_to_go = graft.risk_of(graft.stack(costs), probabilities, definition.stages[node].risk)
        return graft.finish(definition.discount * cost_to_go)


class Graft:
    """A stage to which copies of others are being added."""

    def __init__(self, stage: StageDefinition) -> None:
        self._stage = stage
        self._size = stage.tape.size
        self._parts = {name: [values] for name, values in _by_symbol(stage).items()}
        self._arguments = [stage.tape.arguments]
        self._rows: dict[str, list[sparse.csr_array]] = {"==": [], "<=": [], ">=": []}

    def add(self, child: StageDefinition, sources: Ints, outcomes: Floats | None) -> Any:
        """A copy for each outcome, reading its incoming state from `sources`. Returns their costs.

        With no outcomes there is one copy, whose randoms join this stage's.
        """
        tape, copies = child.tape, 1 if outcomes is None else len(outcomes)
        replaced = [Op.ONE, Op.INCOMING, *([] if outcomes is None else [Op.RANDOM])]
        own = np.flatnonzero(~np.isin(tape.ops, replaced))
        target, factor = np.full((copies, tape.size), ONE), np.ones((copies, tape.size))
        target[:, own] = self._size + np.arange(copies * len(own)).reshape(copies, -1)
        target[:, tape.symbols(Op.INCOMING)] = sources
        if outcomes is not None:
            factor[:, tape.symbols(Op.RANDOM)] = outcomes
        self._size += copies * len(own)
        for name, values in _by_symbol(child).items():
            self._parts[name].append(np.tile(values[own], copies))

        def copied(forms: sparse.csr_array) -> sparse.csr_array:
            pointers = np.append(0, np.cumsum(np.tile(np.diff(forms.indptr), copies)))
            coefficients = (forms.data * factor[:, forms.indices]).ravel()
            return Forms(pointers, target[:, forms.indices].ravel(), coefficients).matrix(
                self._size
            )

        self._arguments.append(copied(tape.arguments))
        for sense, rows in self._rows.items():
            blocks = [block.indices for block in child.constraints if block.sense == sense]
            rows.append(copied(child.rows[np.concatenate([own[:0], *blocks])]))
        variables: dict[str, Variable] = {block.name: block for block in child.variables}
        for limit in child.limits:
            variable, forms = variables[limit.name], child.rows[limit.span]
            if outcomes is None:
                bounded = Forms.of_symbols(variable.first, limit.size).matrix(tape.size)
                self._rows[">=" if limit.side == "lower" else "<="].append(copied(bounded - forms))
            else:
                values = DataMap.of(tape, Forms.of_matrix(forms), tape.symbols(Op.RANDOM))(outcomes)
                bounds = self._parts[limit.side][-1].reshape(copies, -1)
                bounds[:, np.searchsorted(own, variable.indices)] = values
        return copied(child.cost)

    def stack(self, parts: list[sparse.csr_array]) -> sparse.csr_array:
        return sparse.vstack([widened(part, self._size) for part in parts], "csr")

    def _new(self, op: Op, count: int, arguments: Any = None, **entries: float) -> sparse.csr_array:
        if arguments is not None:
            self._arguments.append(arguments)
            depth = 1 + max(int(depths.max(initial=0)) for depths in self._parts["depth"])
            entries |= {"arity": arguments.shape[0] // count, "depth": depth}
        free = {"ops": op, "lower": -np.inf, "upper": np.inf, "start": np.nan}
        for name, arrays in self._parts.items():
            arrays.append(np.full(count, (free | entries).get(name, 0), arrays[0].dtype))
        self._size += count
        return Forms.of_symbols(self._size - count, count).matrix(self._size)

    def risk_of(self, costs: Any, probabilities: Floats, measure: risk.Measure) -> Any:
        """One form whose least value over the new variables is the risk of `costs`."""
        count, mean = costs.shape[0], sparse.csr_array(probabilities[None])
        if isinstance(measure, risk.Expectation) or count == 1:
            return mean @ costs
        level = self._new(Op.VARIABLE, 1)
        beyond = self.stack([costs]) - level[np.zeros(count, np.int64)]
        if isinstance(measure, risk.WorstCase):
            self._rows["<="].append(beyond)
            return level
        is_cvar = isinstance(measure, risk.CVaR)
        excess = self._new(Op.VARIABLE, count, lower=0.0 if is_cvar else -np.inf)
        self._rows["<="].append(self.stack([beyond]) - excess)
        if isinstance(measure, risk.CVaR):
            tail = self.stack([level]) + mean @ excess / measure.tail
            return measure.weight * tail + (1 - measure.weight) * (mean @ self.stack([costs]))
        assert isinstance(measure, risk.Entropic)
        grown = self._new(Op.EXP, count, measure.aversion * excess)
        one = Forms.of_numbers(np.ones(1)).matrix(self._size)
        return self.stack([level]) + (mean @ grown - one) / measure.aversion

    def finish(self, cost_to_go: sparse.csr_array) -> StageDefinition:
        stage = self._stage
        parts: dict[str, Any] = {name: np.concatenate(x) for name, x in self._parts.items()}
        of_tape = {name: parts.pop(name) for name in ("ops", "arity", "depth", "exponent")}
        rows, constraints = [stage.rows], list(stage.constraints)
        for sense, blocks in self._rows.items():
            first = sum(block.shape[0] for block in rows)
            count = sum(block.shape[0] for block in blocks)
            name = {"==": "later_equal", "<=": "later_at_most", ">=": "later_at_least"}[sense]
            constraints.append(Constraint(name, (count,), (None,), first, "", sense))  # type: ignore[arg-type]
            rows += blocks
        return replace(
            stage,
            tape=Tape(**of_tape, arguments=self.stack(self._arguments)),
            cost=self.stack([stage.cost]) + self.stack([sparse.csr_array(cost_to_go)]),
            rows=self.stack(rows),
            constraints=tuple(constraints),
            **parts,
        )


def _by_symbol(stage: StageDefinition) -> dict[str, np.ndarray]:
    of_tape = {name: getattr(stage.tape, name) for name in ("ops", "arity", "depth", "exponent")}
    return of_tape | {name: getattr(stage, name) for name in ("lower", "upper", "integer", "start")}
