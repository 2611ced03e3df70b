"""The core file: one deterministic program in MPS."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from msplan.errors import InputError, warn
from msplan.formats.building import INFINITE
from msplan.formats.smps.lines import Line, MpsSection, Names, parse

_VALUED_BOUNDS = ("UP", "LO", "FX", "UI", "LI")
_BARE_BOUNDS = ("FR", "MI", "PL", "BV")
_UNSUPPORTED = {"SOS", "QCMATRIX", "CSECTION", "INDICATORS", "GENCONS", "PWLOBJ", "SIMPLE"}


@dataclass
class Core:
    """The content of a core file. Rows include the objective and any other free row. `quadratic`
    maps a pair of columns to the coefficient of their product in the objective."""

    path: Path
    rows: Names
    columns: Names
    senses: list[str] = field(default_factory=list)
    objective: int = -1
    maximizes: bool = False
    entries: dict[tuple[int, int], float] = field(default_factory=dict)
    quadratic: dict[tuple[int, int], float] = field(default_factory=dict)
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integer: set[int] = field(default_factory=set)
    vectors: dict[str, str] = field(default_factory=dict)  # The set's name in RHS and the like.


def read_core(path: Path) -> Core:
    core = parse(path, partial(_read, path), {*_READERS, *_UNSUPPORTED, "NAME", "OBJNAME"})
    if not len(core.columns):
        raise InputError(f"{path} has no columns, so it is not a core file in MPS.")
    freed = [at for at, upper in core.upper.items() if upper < 0 and at not in core.lower]
    if freed:
        core.lower |= dict.fromkeys(freed, -np.inf)
        warn(
            f"In {path}, {core.columns.names[freed[0]]} has a negative upper bound and no lower "
            "one. As is usual in MPS, every such column is taken to have no lower bound."
        )
    return core


def _read(path: Path, sections: Iterator[MpsSection]) -> Core:
    core, named = Core(path, Names(path), Names(path)), None
    for section in sections:
        if section.name == "OBJNAME":
            named = [section.header, *islice(section.lines, 2)][-1]
        elif section.name in _READERS:
            _READERS[section.name](core, section)
        elif section.name != "NAME":
            raise section.header.unsupported(f"the section {section.name:.40}", _READERS)
        else:
            section.expect_no_lines("ROWS")
    if named is not None:
        core.objective = core.rows.need(named, -1, "row")
        if core.senses[core.objective] != "N":
            raise named.error("the objective must be a row of type N.")
    elif "N" in core.senses:
        core.objective = core.senses.index("N")
    return core


def _sense(core: Core, section: MpsSection) -> None:
    words = section.options + [
        word.upper() for line in islice(section.lines, 2) for word in line.fields
    ]
    if len(words) != 1 or words[0][:3] not in ("MIN", "MAX"):
        raise section.header.error("OBJSENSE must be followed by MIN or MAX.")
    core.maximizes = words[0].startswith("MAX")


def _rows(core: Core, section: MpsSection) -> None:
    for line in section.lines:
        line.expect([2], "type row")
        sense, name = line.fields
        if sense.upper() not in ("N", "E", "L", "G"):
            raise line.unsupported(f"the row type {sense:.40}", "NELG")
        if name in core.rows.numbers:
            raise line.error(f"the row {name} is declared twice.")
        core.rows.add(name)
        core.senses.append(sense.upper())


def _columns(core: Core, section: MpsSection) -> None:
    integer = False
    for line in section.lines:
        words = [word.strip("'\"").upper() for word in line.fields[-2:]]
        if words[0] == "MARKER" and words[-1][:1].isalpha():
            if words[-1] not in ("INTORG", "INTEND"):
                raise line.unsupported(f"the marker {words[-1]:.40}", ["INTORG", "INTEND"])
            integer = words[-1] == "INTORG"
            continue
        line.expect([3, 5], "column row value [row value]")
        column = core.columns.add(line.fields[0])
        if integer:
            core.integer.add(column)
        for at in range(1, len(line.fields), 2):
            place = core.rows.need(line, at, "row"), column
            if place in core.entries:
                raise line.error(f"{line.fields[0]} has a second value in row {line.fields[at]}.")
            core.entries[place] = line.value(at + 1)


def _vector(core: Core, section: MpsSection) -> None:
    values = core.rhs if section.name == "RHS" else core.ranges
    for line in section.lines:
        line.expect([2, 3, 4, 5], "[name] row value [row value]")
        if first := len(line.fields) % 2:
            _only_one_set(core, section, line, line.fields[0])
        for at in range(first, len(line.fields), 2):
            row = core.rows.need(line, at, "row")
            value = _or_infinite(line.value(at + 1, may_be_infinite=core.senses[row] != "N"))
            if values.setdefault(row, value) != value:
                raise line.error(
                    f"the row {line.fields[at]} already has the value {values[row]:g} in "
                    f"{section.name}. Keep one of the two."
                )


def _bounds(core: Core, section: MpsSection) -> None:
    for line in section.lines:
        kind = line.fields[0].upper()
        if kind in _VALUED_BOUNDS:
            line.expect([3, 4], f"{kind} [name] column value")
            at, value = len(line.fields) - 2, _or_infinite(line.value(-1, may_be_infinite=True))
        elif kind in _BARE_BOUNDS:
            line.expect([2, 3, 4], f"{kind} [name] column")
            at, value = min(len(line.fields) - 1, 2), 0.0
        else:
            raise line.unsupported(f"the bound type {kind:.40}", _VALUED_BOUNDS + _BARE_BOUNDS)
        if at == 2:
            _only_one_set(core, section, line, line.fields[1])
        column = core.columns.need(line, at, "column")
        lower = {"LO": value, "LI": value, "FX": value, "FR": -np.inf, "MI": -np.inf, "BV": 0.0}
        upper = {"UP": value, "UI": value, "FX": value, "FR": np.inf, "PL": np.inf, "BV": 1.0}
        if kind in lower:
            core.lower[column] = lower[kind]
        if kind in upper:
            core.upper[column] = upper[kind]
        if kind in ("BV", "LI", "UI"):
            core.integer.add(column)


def _quadratic(core: Core, section: MpsSection) -> None:
    """The objective has x'Qx / 2. QMATRIX lists all of Q, and QUADOBJ one triangle."""
    listed = set()
    for line in section.lines:
        line.expect([3], "column column value")
        one, other = core.columns.need(line, 0, "column"), core.columns.need(line, 1, "column")
        pair = min(one, other), max(one, other)
        place = (one, other) if section.name == "QMATRIX" else pair
        if place in listed:
            raise line.error(f"this pair of columns comes twice in {section.name}.")
        listed.add(place)
        share = 0.5 if one == other or section.name == "QMATRIX" else 1.0
        core.quadratic[pair] = core.quadratic.get(pair, 0.0) + share * line.value(2)


def _only_one_set(core: Core, section: MpsSection, line: Line, name: str) -> None:
    if (first := core.vectors.setdefault(section.name, name)).upper() != name.upper():
        raise line.error(
            f"a second {section.name} set, {name:.40}, is not supported. Keep either it or {first}."
        )


def _or_infinite(value: float) -> float:
    return value * np.inf if abs(value) >= INFINITE else value


_READERS: dict[str, Callable[[Core, MpsSection], None]] = {
    "OBJSENSE": _sense,
    "ROWS": _rows,
    "COLUMNS": _columns,
    "RHS": _vector,
    "RANGES": _vector,
    "BOUNDS": _bounds,
    "QUADOBJ": _quadratic,
    "QMATRIX": _quadratic,
}
