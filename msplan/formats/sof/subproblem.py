"""One subproblem: read once, and then written into each stage that uses it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.errors import warn
from msplan.files import distinct
from msplan.formats.building import constrain, normalised
from msplan.formats.sof.document import JsonValue
from msplan.formats.sof.functions import SCALAR, VECTOR, Functions
from msplan.model.expression import Expression
from msplan.model.functions import concatenate
from msplan.model.stage import Stage
from msplan.scenarios.outcomes import Outcomes

_ELEMENT = re.compile(r"([^\[\]]*[^\[\]\s])\[(.*)\]", re.DOTALL)
_INTEGER_SETS = ("Integer", "ZeroOne")
_SCALAR_SETS = {  # The keys of the lower and upper end.
    "EqualTo": ("value", "value"),
    "Parameter": ("value", "value"),
    "LessThan": (None, "upper"),
    "GreaterThan": ("lower", None),
    "Interval": ("lower", "upper"),
}
_VECTOR_SETS = {
    "Zeros": (0.0, 0.0),
    "Nonpositives": (-np.inf, 0.0),
    "Nonnegatives": (0.0, np.inf),
    "Reals": (-np.inf, np.inf),
}


@dataclass(frozen=True)
class Array:
    """Names such as `flow[1]` and `flow[2]` are one array. A scalar has no `labels`."""

    name: str
    labels: list[str] | None
    members: list[str]

    @property
    def shape(self) -> Any:
        return () if self.labels is None else self.labels

    def fitted(self, values: Any) -> Any:
        return values[0] if self.labels is None else values


def arrays(names: Iterable[str], taken: list[str]) -> list[Array]:
    """Each gets a name that is not `taken`."""
    groups: dict[tuple[str, bool], dict[str, str]] = {}
    for name in names:
        element = _ELEMENT.fullmatch(name)
        base, label = element.groups() if element else (name, "")
        groups.setdefault((base, bool(element)), {})[label] = name
    bases = (base if base.strip() else "unnamed" for base, _ in groups)
    titles = distinct([*taken, *bases])[len(taken) :]
    return [
        Array(title, list(members) if is_array else None, list(members.values()))
        for title, ((_, is_array), members) in zip(titles, groups.items(), strict=True)
    ]


class SubproblemReader:
    """A subproblem of the file, as the variables and rows of a stage."""

    def __init__(self, content: JsonValue, initial: dict[str, float]) -> None:
        content.only("state_variables", "random_variables", "subproblem")
        program = content["subproblem"].only(
            *("version", "variables", "objective", "constraints", "name", "author", "description"),
            "has_scalar_nonlinear",
        )
        if program["version"]["major"].raw != 1:
            raise program["version"].error(
                "only version 1 of MathOptFormat is supported. Write the model again with a "
                "current SDDP.jl."
            )
        self._initial = initial
        self._read_variables(program["variables"])
        self._read_roles(content)
        self._functions = Functions(self._columns)
        self._rows: list[tuple[int, str, float, float]] = []
        self._read_objective(program["objective"])
        for number, constraint in enumerate(program.get("constraints", []), 1):
            self._read_constraint(constraint, constraint.get("name", "").text() or f"c{number}")

    def _read_variables(self, variables: JsonValue) -> None:
        self._columns: dict[str, int] = {}
        starts: list[float] = []
        for variable in variables:
            name = variable.only("name", "primal_start")["name"].text()
            if name in self._columns:
                raise variable.error(f"the variable {name!r:.60} comes twice.")
            self._columns[name] = len(starts)
            starts.append(
                variable["primal_start"].number() if "primal_start" in variable else np.nan
            )
        self._start = np.array(starts)
        self._lower, self._upper = np.full(len(starts), -np.inf), np.full(len(starts), np.inf)
        self._integer = np.zeros(len(starts), bool)

    def _read_roles(self, content: JsonValue) -> None:
        free = dict(self._columns)

        def claim(name: JsonValue) -> str:
            if free.pop(name.among(self._columns, "variable"), None) is None:
                raise name.error(f"{name.raw!r:.60} already stands for a state or a random.")
            return name.raw

        states = content["state_variables"].members()
        if unmatched := states.keys() ^ self._initial.keys():
            raise content["state_variables"].error(
                f"the state {min(unmatched)!r:.60} must be both here and in the root's "
                "state_variables."
            )
        self._in = {name: claim(x.only("in", "out")["in"]) for name, x in states.items()}
        self._out = {name: claim(sides["out"]) for name, sides in states.items()}
        # SDDP.jl lists an outgoing state among the randoms if the model fixes it to one.
        outgoing = set(self._out.values())
        free |= dict.fromkeys(outgoing, 0)
        self._randoms = [claim(name) for name in content.get("random_variables", [])]
        self._random_states = [name for name in self._randoms if name in outgoing]
        free = {name: at for name, at in free.items() if name not in outgoing}
        self._states = arrays(self._initial, [])
        self._controls = arrays(free, [array.name for array in self._states])
        taken = [array.name for array in self._states + self._controls]
        named = arrays(self._randoms, taken)
        joint = Array(distinct([*taken, "realization"])[-1], self._randoms, self._randoms)
        self._random = named[0] if len(named) == 1 else joint
        self._given = {*self._in.values(), *self._randoms} - outgoing

    def _read_objective(self, objective: JsonValue) -> None:
        objective.only("sense", "function")
        self.sense = objective["sense"].among(("min", "max", "feasibility"), "sense")
        if self.sense != "feasibility":
            if objective["function"]["type"].raw in VECTOR:
                raise objective.unsupported("a vector of objectives", SCALAR)
            self._functions.add(objective["function"])

    def _read_constraint(self, constraint: JsonValue, name: str) -> None:
        constraint.only("function", "set", "name", "primal_start", "dual_start")
        function, region = constraint["function"], constraint["set"]
        kind, is_vector = region["type"].text(), function["type"].raw in VECTOR
        if kind in _INTEGER_SETS and function["type"].raw == "Variable":
            self._read_integer(function["name"], constraint)
            low, high = (0.0, 1.0) if kind == "ZeroOne" else (-np.inf, np.inf)
        elif kind in _VECTOR_SETS and is_vector:
            low, high = _VECTOR_SETS[kind]
        elif kind in _SCALAR_SETS and not is_vector:
            low, high = (
                side if key is None else region[key].number(may_be_infinite=key != "value")
                for key, side in zip(_SCALAR_SETS[kind], (-np.inf, np.inf), strict=True)
            )
        else:
            raise constraint.unsupported(
                f"the set {kind:.60} on a {function['type'].text():.60}",
                [*_SCALAR_SETS, *_VECTOR_SETS, "and on a variable Integer", "ZeroOne"],
            )
        if function["type"].raw == "Variable":
            column = self._functions.column(function["name"])
            if function["name"].raw not in self._given:
                self._lower[column] = max(self._lower[column], low)
                self._upper[column] = min(self._upper[column], high)
                return
            if kind == "Parameter":  # It only marks a value that each solve sets.
                return
            if kind == "EqualTo":
                warn(
                    f"{constraint.place}: {function['name'].raw!r:.60} is an incoming state or a "
                    "random, so each solve sets it. As in SDDP.jl, its fixed value is ignored."
                )
                return
        rows = self._functions.add(function)
        for at, row in enumerate(rows, 1):
            self._rows.append((row, f"{name},{at}" if is_vector else name, low, high))

    def _read_integer(self, name: JsonValue, constraint: JsonValue) -> None:
        self._integer[self._functions.column(name)] = True
        if name.raw in self._given:
            raise constraint.error(
                f"an integer set on the incoming or random variable {name.raw!r:.60} is not "
                "supported. Put it on the outgoing variable."
            )

    def outcomes(self, node: JsonValue) -> Outcomes | None:
        realizations = [one.only("probability", "support") for one in node.get("realizations", [])]
        if self._randoms and not realizations:
            raise node.error("its subproblem has random variables, but it has no realizations.")
        values, names = [], set(self._randoms)
        for realization in realizations:
            support = realization["support"]
            if unknown := support.members().keys() - names:
                raise support.error(f"{min(unknown)!r:.60} is not among the random_variables.")
            values.append([support[name].number() for name in self._random.members])
        if not self._randoms:
            return None
        chances = normalised([one["probability"].number() for one in realizations], node.place)
        labels = () if self._random.labels is None else (tuple(self._random.labels),)
        return Outcomes(self._random.fitted(np.array(values).T).T, chances, labels)

    def write(self, stage: Stage, outcomes: Outcomes | None, weight: float) -> None:
        """`weight` multiplies the objective."""
        values = self._functions.of(self._declare(stage, outcomes))
        if self.sense != "feasibility":
            (stage.minimize if self.sense == "min" else stage.maximize)(weight * values[0])
        rows = np.array([row for row, *_ in self._rows], int)
        names = np.array(distinct(name for _, name, *_ in self._rows), object)
        lower, upper = np.reshape([ends for _, _, *ends in self._rows], (-1, 2)).T
        for chosen, side, sense, name in (
            (lower == upper, lower, "==", "equal"),
            ((lower != upper) & (upper < np.inf), upper, "<=", "at_most"),
            ((lower != upper) & (lower > -np.inf), lower, ">=", "at_least"),
        ):
            constrain(stage, values[rows[chosen]] - side[chosen], names[chosen], sense, name)

    def _declare(self, stage: Stage, outcomes: Outcomes | None) -> Expression:
        """All variables as one vector, in the file's order."""
        parts: list[tuple[Expression, list[str]]] = []
        for array in self._states:
            outgoing = [self._out[name] for name in array.members]
            initial: Floats = array.fitted(np.array([self._initial[x] for x in array.members]))
            state = stage.state(
                array.name, array.shape, initial=initial, **self._bounds(array, outgoing)
            )
            parts.append((state.incoming, [self._in[name] for name in array.members]))
            parts.append((state.outgoing, outgoing))
        for array in self._controls:
            variable = stage.variable(array.name, array.shape, **self._bounds(array, array.members))
            parts.append((variable, array.members))
        if outcomes is not None:
            parts.append((stage.random(self._random.name, outcomes), self._random.members))
        if not parts:
            return stage.variable("nothing", 0)
        columns = np.array([self._columns[name] for _, names in parts for name in names])
        listed = concatenate([part for part, _ in parts])
        symbols = listed[np.unique(columns, return_index=True)[1]]
        if self._random_states:  # Each is listed twice: as a state, and then as a random.
            own = [self._columns[name] for name in self._random_states]
            drawn = [np.flatnonzero(columns == column)[-1] for column in own]
            constrain(stage, symbols[own] - listed[drawn], self._random_states, "==", "fixed")
        return symbols

    def _bounds(self, array: Array, names: list[str]) -> dict[str, Any]:
        at = [self._columns[name] for name in names]
        bounds = {"lower": self._lower[at], "upper": self._upper[at], "integer": self._integer[at]}
        if not np.isnan(self._start[at]).all():
            bounds["start"] = np.nan_to_num(self._start[at])
        return {key: array.fitted(values) for key, values in bounds.items()}
