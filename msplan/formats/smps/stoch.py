"""The stoch file: independent entries, blocks and scenarios."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from msplan.formats.smps.lines import Line, MpsSection, Names, parse
from msplan.formats.smps.places import Place, Places

FAMILIES = ("UNIFORM", "NORMAL", "LOGNORM", "GAMMA", "BETA")
_MODIFIERS = ("REPLACE", "ADD", "MULTIPLY")
_SUPPORTED = {"INDEP": ("DISCRETE", *FAMILIES), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}
_UNSUPPORTED = {"NODES", "DISTRIB", "CHANCE", "ICC", "SIMPLE", "ROBUST", "PLINQUAD"}
Values = dict[Place, float]


@dataclass
class StochBlock:
    """Outcomes that are independent of all others. An INDEP entry is a block of one place."""

    name: str
    line: Line
    stated_period: str | None
    outcomes: list[Values] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Continuous:
    """A number with a continuous distribution: `offset + factor * a draw`."""

    line: Line
    stated_period: str | None
    place: Place
    family: str
    parameters: tuple[float, float]
    offset: float
    factor: float


@dataclass(frozen=True)
class Scenario:
    """A path that is its parent until the period `branch`. A parent of None is the core file."""

    line: Line
    parent: int | None
    probability: float
    branch: int
    values: Values


@dataclass
class Stoch:
    blocks: list[StochBlock] = field(default_factory=list)
    continuous: list[Continuous] = field(default_factory=list)
    scenarios: list[Scenario] = field(default_factory=list)


def read_stoch(path: Path, places: Places) -> Stoch:
    keywords = {*_SUPPORTED, *_UNSUPPORTED, "STOCH", "NAME"}
    return parse(path, lambda sections: _StochReader(path, places).read(sections), keywords)


class _StochReader:
    def __init__(self, path: Path, places: Places) -> None:
        self._places = places
        self._stoch = Stoch()
        self._blocks: dict[str | Place, StochBlock] = {}
        self._scenario_names = Names(path)
        self._owners: dict[Place, object] = {}
        self._modifier = "REPLACE"

    def read(self, sections: Iterator[MpsSection]) -> Stoch:
        for section in sections:
            if section.name in ("STOCH", "NAME"):
                section.expect_no_lines(f"one of {', '.join(_SUPPORTED)}")
                continue
            family = self._read_header(section)
            if section.name == "INDEP":
                for line in section.lines:
                    self._independent(line, family)
            else:
                self._grouped(section)
        self._stoch.blocks = list(self._blocks.values())
        return self._stoch

    def _read_header(self, section: MpsSection) -> str:
        if section.name not in _SUPPORTED:
            raise section.header.unsupported(f"the section {section.name:.40}", _SUPPORTED)
        family, self._modifier = "DISCRETE", "REPLACE"
        for word in section.options:
            word = {"LOGNORMAL": "LOGNORM"}.get(word, word)
            if word in _MODIFIERS:
                self._modifier = word
            elif word in _SUPPORTED[section.name]:
                family = word
            else:
                supported = (f"{section.name} {known}" for known in _SUPPORTED[section.name])
                raise section.header.unsupported(f"{section.name} {word:.40}", supported)
        return family

    def _independent(self, line: Line, family: str) -> None:
        at = 3 if self._places.is_bound(line) else 2
        last = "probability" if family == "DISCRETE" else "parameter"
        line.expect([at + 2, at + 3], f"column row value [period] {last}")
        place = self._places.read(line)
        period = line.fields[at + 1] if len(line.fields) == at + 3 else None
        offset, factor = self._modification(line, place)
        if family == "DISCRETE":
            block = self._blocks.setdefault(
                place, StochBlock(self._places.label(place), line, period)
            )
            self._own(line, place, block)
            block.outcomes.append({place: offset + factor * line.value(at)})
            block.probabilities.append(line.value(-1))
            return
        first, second = line.value(at), line.value(-1)
        if not {"UNIFORM": first < second, "NORMAL": second > 0, "LOGNORM": second > 0}.get(
            family, first > 0 and second > 0
        ):
            raise line.error(f"{first:g} and {second:g} cannot be the parameters of {family}.")
        entry = Continuous(line, period, place, family, (first, second), offset, factor)
        self._own(line, place, entry)
        self._stoch.continuous.append(entry)

    def _grouped(self, section: MpsSection) -> None:
        mark = "BL" if section.name == "BLOCKS" else "SC"
        values: Values | None = None
        for line in section.lines:
            if line.fields[0].upper() == mark and not self._is_entry(line):
                owner, values = self._block(line) if mark == "BL" else self._scenario(line)
                continue
            if values is None:
                raise line.error(f"a line that starts with {mark} is due before this one.")
            for place, value in self._entries(line):
                self._own(line, place, owner)
                offset, factor = self._modification(line, place)
                if values.setdefault(place, offset + factor * value) != offset + factor * value:
                    raise line.error(f"{self._places.label(place)} already has another value here.")

    def _is_entry(self, line: Line) -> bool:
        """A column may be called BL or SC."""
        core, fields = self._places.core, line.fields
        named = fields[0] in core.columns.numbers and len(fields) in (3, 5)
        return named and all(row in core.rows.numbers for row in fields[1::2])

    def _block(self, line: Line) -> tuple[object, Values]:
        line.expect([3, 4], "BL block [period] probability")
        name, period = line.fields[1], line.fields[2] if len(line.fields) == 4 else None
        block = self._blocks.setdefault(name, StochBlock(f"block {name}", line, period))
        block.outcomes.append({})
        block.probabilities.append(line.value(-1))
        return block, block.outcomes[-1]

    def _scenario(self, line: Line) -> tuple[object, Values]:
        line.expect([5], "SC scenario parent probability period")
        names, name = self._scenario_names, line.fields[1]
        is_root = (
            line.fields[2].strip("'\"").upper() == "ROOT" and names.find(line.fields[2]) is None
        )
        parent = None if is_root else names.need(line, 2, "earlier scenario")
        if name in names.numbers:
            raise line.error(f"the scenario {name} comes twice.")
        names.add(name)
        periods = self._places.periods.names
        # With two periods there is only one place to branch, whatever the file calls it.
        branch = (
            periods.find(line.fields[4]) if len(periods) == 2 else periods.need(line, 4, "period")
        )
        branch = 1 if branch is None else branch
        self._stoch.scenarios.append(Scenario(line, parent, line.value(3), branch, {}))
        return names, self._stoch.scenarios[-1].values

    def _entries(self, line: Line) -> Iterator[tuple[Place, float]]:
        if self._places.is_bound(line):
            line.expect([4], "type name column value")
            yield self._places.read(line), line.value(3)
            return
        line.expect([3, 5], "column row value [row value]")
        for at in range(1, len(line.fields), 2):
            yield self._places.read(line, at), line.value(at + 1)

    def _modification(self, line: Line, place: Place) -> tuple[float, float]:
        if self._modifier == "REPLACE":
            return 0.0, 1.0
        value = self._places.value(place)
        if not np.isfinite(value):
            raise line.error(f"{self._modifier} needs a finite value in {self._places.core.path}.")
        return (value, 1.0) if self._modifier == "ADD" else (0.0, value)

    def _own(self, line: Line, place: Place, owner: object) -> None:
        if self._owners.setdefault(place, owner) is not owner:
            raise line.error(
                f"{self._places.label(place)} is already random above. Two distributions for one "
                "number are not supported."
            )
