"""A model as a StochOptFormat file."""

import json
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from msplan.errors import InputError, warn
from msplan.files import distinct, plain_name, replacing
from msplan.formats.sof.formulas import Formulas, Json, row
from msplan.lowering.model import LoweredModel
from msplan.lowering.stage import LoweredStage
from msplan.lowering.terms import DataMap
from msplan.model.definition import ModelDefinition
from msplan.model.forms import Forms
from msplan.model.tape import Op
from msplan.version import __version__

MAX_OUTCOME_NUMBERS = 10_000_000


def write_sof(model: LoweredModel, path: Path) -> None:
    definition, graph = model.definition, model.graph
    _check_fit(definition, path)
    given = (node.name or str(number) for number, node in enumerate(graph.nodes, 1))
    names, states = distinct(given), _states(model)
    nodes: dict[str, Json] = {}
    subproblems: dict[str, str] = {}  # By their text, so that equal ones are written once.
    for node, stage in model.stages.items():
        writer = _SubproblemWriter(model, stage, states)
        key = subproblems.setdefault(_text(writer.content()), f"subproblem_{names[node]}")
        arcs = {
            names[child]: float(definition.discounts[node]) * p for child, p in model.children(node)
        }
        parts = {"subproblem": key, "realizations": writer.realizations(), "successors": arcs}
        nodes[names[node]] = {name: part for name, part in parts.items() if part}
    head = {
        "version": {"major": 1, "minor": 0},
        "name": path.name[: len(plain_name(path).removesuffix(".json").removesuffix(".sof"))],
        "description": f"Written by msplan {__version__}.",
        "root": {
            "state_variables": _initial(model, states, path),
            "successors": {names[node]: p for node, p in graph.root},
        },
    }
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(_text(head)[:-1] + ',\n"nodes": {\n')
        file.write(",\n".join(f"{_text(name)}: {_text(node)}" for name, node in nodes.items()))
        file.write('\n},\n"subproblems": {\n')
        file.write(",\n".join(f"{_text(key)}: {text}" for text, key in subproblems.items()))
        file.write("\n}}\n")
    if definition.bound is not None:
        bound = definition.sign * definition.bound
        warn(f"{path} has no place for the model's bound. Give bound={bound:g} when reading it.")
    if any(stage.is_sampled for stage in definition.stages):
        warn(f"{path} lists outcomes, so it holds the training sample of each sampled random.")


def _text(content: Any) -> str:
    return json.dumps(content, allow_nan=False)


def _check_fit(model: ModelDefinition, path: Path) -> None:
    reason = None
    if not model.is_risk_neutral:
        reason = "StochOptFormat has no risk measures. Write the model without its measure"
    if model.graph.hidden:
        reason = "StochOptFormat has no hidden regimes"
    if any(stage.reliabilities for stage in model.stages):
        reason = "StochOptFormat has no chance or buffered constraints"
    if (size := sum(stage.outcomes.size for stage in model.stages)) > MAX_OUTCOME_NUMBERS:
        reason = f"its outcomes hold {size:,} numbers, and the limit is {MAX_OUTCOME_NUMBERS:,}"
    if reason is not None:
        raise InputError(f"{path} cannot be written: {reason}.")


def _states(model: LoweredModel) -> dict[int, str]:
    """Each state element that some stage reads, by its number in the whole model."""
    names: dict[int, str] = {}
    for stage in model.stages.values():
        blocks = stage.definition.incoming
        elements = model.element_numbers(blocks).tolist()
        if not names.keys() >= set(elements):
            labelled = (name for block in blocks for name in block.element_names())
            names |= {e: x for e, x in zip(elements, labelled, strict=True) if e not in names}
    return dict(zip(names, distinct(names.values()), strict=True))


def _initial(model: LoweredModel, states: dict[int, str], path: Path) -> dict[str, float]:
    values: dict[int, float] = {}
    for node, _ in model.graph.root:
        for block in model.definition.stages[node].incoming:
            for element, value in zip(model.element_numbers((block,)), block.initial, strict=True):  # type: ignore[arg-type]
                if values.setdefault(element, float(value)) != value:
                    raise InputError(
                        f"{path} cannot be written: StochOptFormat has one starting value for "
                        f"{states[element]}, and the first stages have several."
                    )
    return {name: values.get(element, 0.0) for element, name in states.items()}


class _SubproblemWriter:
    """A stage as a subproblem of the file.

    Convex maxima are written as the linear rows that they were lowered to, and functions of the
    randoms alone as further randoms, so that a linear stage stays linear for other tools.
    """

    def __init__(self, model: LoweredModel, stage: LoweredStage, states: dict[int, str]) -> None:
        self._stage, self._definition = stage, stage.definition
        self._sign = model.definition.sign
        self._tape = stage.analysis.tape
        self._limits = self._limit_rows()
        self._randoms = np.append(self._tape.symbols(Op.RANDOM), self._derived_randoms())
        self._sides = self._state_symbols(model, states)
        self._names = self._name_symbols()
        self._formulas = Formulas(self._tape, {s: x for s, x in self._names.items() if s >= 0})

    def _state_symbols(self, model: LoweredModel, states: dict[int, str]) -> dict[str, Json]:
        """Every subproblem has every state. A side that the stage lacks gets a negative number."""
        sides: dict[str, Json] = {name: {} for name in states.values()}
        spare, outgoing = count(-1, -1), tuple(self._definition.outgoing.values())
        for side, blocks in (("in", self._definition.incoming), ("out", outgoing)):
            symbols = [symbol for block in blocks for symbol in block.indices.tolist()]
            own = dict(zip(model.element_numbers(blocks).tolist(), symbols, strict=True))
            for element, name in states.items():
                sides[name][side] = own[element] if element in own else next(spare)
        return sides

    def _name_symbols(self) -> dict[int, str]:
        names = {
            symbol: name
            for block in (*self._definition.variables, *self._definition.randoms)
            for symbol, name in zip(block.indices.tolist(), block.element_names(), strict=True)
        }
        for name, sides in self._sides.items():
            base, bracket, label = name.partition("[")
            names |= {symbol: f"{base}_{side}{bracket}{label}" for side, symbol in sides.items()}
        for base, kind in (
            ("maximum", self._tape.symbols(Op.VARIABLE)),
            ("derived", self._randoms),
        ):
            unnamed = [symbol for symbol in kind.tolist() if symbol not in names]
            names |= {symbol: f"{base}[{at}]" for at, symbol in enumerate(unnamed)}
        return dict(zip(names, distinct(names.values()), strict=True))

    def _limit_rows(self) -> list[tuple[list[str], str, sparse.csr_array]]:
        """Random bounds, as rows."""
        variables = {block.name: block for block in self._definition.variables}
        return [
            (
                [f"{limit.side}_{name}" for name in limit.element_names()],
                limit.side,
                Forms.of_symbols(variables[limit.name].first, limit.size).matrix(self._tape.size)
                - self._definition.rows[limit.span],
            )
            for limit in self._definition.limits
        ]

    def _derived_randoms(self) -> Any:
        tape, analysis = self._tape, self._stage.analysis
        forms = [self._definition.cost, analysis.rows, *(rows for _, _, rows in self._limits)]
        forms.append(tape.arguments[np.flatnonzero(np.repeat(analysis.decided, tape.arity))])
        used = np.unique(np.concatenate([part.indices for part in forms]))
        return used[(tape.arity[used] > 0) & ~analysis.decided[used]]

    def realizations(self) -> list[Json]:
        if not len(self._randoms):
            return []
        _ = self._stage.table  # Refuses functions that are undefined at some outcome.
        forms = Forms.of_symbols(0, self._tape.size).take(self._randoms)
        evaluate = DataMap.of(self._tape, forms, self._tape.symbols(Op.RANDOM))
        names = [self._names[symbol] for symbol in self._randoms.tolist()]
        table, chances = evaluate(self._definition.outcomes), self._definition.probabilities
        return [
            {"probability": p, "support": dict(zip(names, values, strict=True))}
            for p, values in zip(chances.tolist(), table.tolist(), strict=True)
        ]

    def content(self) -> Json:
        starts = self._definition.start
        program = {
            "variables": [
                {"name": name}
                | ({} if s < 0 or np.isnan(starts[s]) else {"primal_start": starts[s]})
                for s, name in self._names.items()
            ],
            "objective": self._objective(),
            "constraints": [*self._constraints(), *self._bounds()],
        }
        version = {"major": 1, "minor": 7 if self._formulas.has_nonlinear else 2}
        return {
            "state_variables": {
                name: {side: self._names[symbol] for side, symbol in sides.items()}
                for name, sides in self._sides.items()
            },
            "random_variables": [self._names[symbol] for symbol in self._randoms.tolist()],
            "subproblem": {"version": version, **program},
        }

    def _objective(self) -> Json:
        function, constant = self._formulas.function(*row(self._sign * self._definition.cost, 0))
        if "constant" in function:
            function["constant"] = constant
        else:
            function["root"] = {"type": "+", "args": [function["root"], constant]}
        return {"sense": "min" if self._sign > 0 else "max", "function": function}

    def _constraints(self) -> list[Json]:
        analysis, named = self._stage.analysis, []
        for block in self._definition.constraints:
            named += block.element_names() if block.name else [""] * block.size
        named += [""] * (analysis.rows.shape[0] - len(named))
        sides = np.where(analysis.capped, np.where(analysis.floored, "value", "upper"), "lower")
        rows = [
            (name, side, row(analysis.rows, at))
            for at, (name, side) in enumerate(zip(named, sides.tolist(), strict=True))
        ]
        for names, side, forms in self._limits:
            rows += [(name, side, row(forms, at)) for at, name in enumerate(names)]
        titles = distinct(name or f"c{at}" for at, (name, _, _) in enumerate(rows, 1))
        constraints = []
        for title, (_, side, form) in zip(titles, rows, strict=True):
            function, constant = self._formulas.function(*form)
            constraints.append({"name": title, "function": function, "set": _set(side, -constant)})
        return constraints

    def _bounds(self) -> list[Json]:
        definition = self._definition
        sets = [(x["out"], _set("value", 0.0)) for x in self._sides.values() if x["out"] < 0]
        for symbol in self._tape.symbols(Op.VARIABLE).tolist():
            lower, upper = float(definition.lower[symbol]), float(definition.upper[symbol])
            ends = {"value": lower} if lower == upper else {"lower": lower, "upper": upper}
            sets += [(symbol, _set(side, end)) for side, end in ends.items() if np.isfinite(end)]
            if definition.integer[symbol]:
                sets.append((symbol, {"type": "Integer"}))
        return [
            {"function": {"type": "Variable", "name": self._names[symbol]}, "set": region}
            for symbol, region in sets
        ]


def _set(side: str, end: float) -> Json:
    kinds = {"lower": "GreaterThan", "upper": "LessThan", "value": "EqualTo"}
    return {"type": kinds[side], side: end + 0.0}
