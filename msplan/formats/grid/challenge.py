"""Grid Optimization Challenge 1 cases: a network, its costs and its contingencies."""

import re
from pathlib import Path
from typing import Any

from msplan.errors import InputError, warn
from msplan.formats.grid.network import Builder, Grid, branch_name, generator_name
from msplan.formats.grid.raw import read_raw
from msplan.formats.grid.records import GridRecord, read_lines
from msplan.formats.grid.sections import Sections, fields_of

_BRANCH = re.compile(
    r"(?:OPEN|TRIP|DISCONNECT) (?:BRANCH|LINE) FROM BUS (\d{1,15}) TO BUS (\d{1,15})"
    r"(?: (?:CIRCUIT|CKT) (\S+))?"
)
_UNIT = re.compile(r"REMOVE (?:UNIT|MACHINE) (\S+) FROM BUS (\d{1,15})")
POLYNOMIAL, PIECEWISE = 1, 2


def read_challenge(source: Path) -> Grid:
    raw, costs, outages = (_find(source, suffix) for suffix in (".raw", ".rop", ".con"))
    if raw is None or costs is None:
        missing = ".raw file (the network)" if raw is None else ".rop file (the costs)"
        raise InputError(f"{source if source.is_dir() else source.parent} has no {missing}.")
    grid, base = read_raw(raw)
    _read_costs(costs, grid)
    return grid.finish(base, _read_contingencies(outages, grid) if outages else None)


def _find(source: Path, suffix: str) -> Path | None:
    """In the folder, or else one up, where Challenge 1 keeps what its scenarios share."""
    folder = source if source.is_dir() else source.parent
    for place in (folder, folder.resolve().parent)[: 2 if suffix == ".rop" else 1]:
        try:
            found = sorted(file for file in place.iterdir() if file.suffix.lower() == suffix)
        except OSError as error:
            raise InputError(f"{place} cannot be read: {error.strerror}.") from None
        found = [file for file in found if file.stem == source.stem and source.is_file()] or found
        if len(found) > 1:
            names = ", ".join(file.name for file in found[:5])
            raise InputError(
                f"{place} has several {suffix} files: {names}. Name the .raw file, and give the "
                "files that go with it the same stem."
            )
        if found:
            return found[0]
    return None


def _read_costs(path: Path, grid: Builder) -> None:
    file = Sections(path, titles=0)
    file.next("its first line")
    file.skip("bus voltage", "adjustable shunt", "bus load", "adjustable load")
    units = {
        generator_name(row.whole(0, "The bus number"), row.text(1, "The unit")): row
        for row in file.section("generator dispatch")
    }
    dispatch = {row.whole(0, "The table's number"): row for row in file.section("dispatch table")}
    file.skip("reserve", "reactive capability", "adjustable reactance")
    curves: dict[tuple[int, int], Any] = {}
    for row in file.section("piecewise linear cost"):
        points = [file.next("a cost table") for _ in range(row.whole(2, "The number of points"))]
        for point in points:
            if len(point.fields) != 2:
                raise point.error(f"The table on line {row.line} needs a power and a cost here.")
        pairs = [(point.number(0, "The power"), point.number(1, "The cost")) for point in points]
        curves[PIECEWISE, row.whole(0, "The table's number")] = row, pairs
    file.skip("piecewise quadratic cost")
    for row in file.section("polynomial cost"):
        if row.number(5, "The exponential's factor", 0.0):
            raise row.error("Exponential costs are not read. Give points, or a quadratic.")
        terms = [row.number(at, "A cost coefficient") for at in (2, 3, 4)]
        curves[POLYNOMIAL, row.whole(0, "The table's number")] = row, terms

    for name in grid.generators:
        if name not in units:
            raise InputError(f"{grid.source}:{grid.lines[name]}: {name} has no cost in {path}.")
        if (number := units[name].whole(3, "The dispatch table")) not in dispatch:
            raise units[name].error(f"There is no dispatch table {number}.")
        table = dispatch[number]
        kind, number = table.whole(4, "The curve's type"), table.whole(6, "The cost table")
        if (kind, number) not in curves:
            raise table.error(
                f"There is no cost table {number} of type {kind} (1 is polynomial, and 2 is "
                "piecewise linear)."
            )
        row, curve = curves[kind, number]
        if kind == PIECEWISE:
            grid.set_points(row, name, curve)
        else:
            grid.set_polynomial(name, curve)


def _read_contingencies(path: Path, grid: Builder) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    opening, idle = None, []
    for number, line in enumerate(read_lines(path), 1):
        row = GridRecord(path, number, [field.strip("'\" ") for field in fields_of(line)])
        if not row.fields or (word := row.fields[0].upper()) == "COM":
            continue
        if word == "END" and opening is None:
            break
        if word == "END":
            opening = None
        elif opening is None:
            if word != "CONTINGENCY":
                raise row.error(f"Expected CONTINGENCY or END, not {row.fields[0]!r:.40}.")
            if (name := row.text(1, "The contingency's name")) in found:
                raise row.error(f"There is already a contingency {name!r:.40}.")
            opening, found[name] = row, []
        elif word == "CONTINGENCY":
            break
        elif (lost := _lost(row, grid)) in grid.generators or lost in grid.branches:
            found[name].append(lost)
        else:
            idle.append(f"{path}:{number}: {lost}")
    if opening is not None:
        raise opening.error("This contingency has no END.")
    if idle:
        more = f", as are {len(idle) - 1} more" * (len(idle) > 1)
        warn(f"{idle[0]} is out of service already{more}.")
    return found


def _lost(row: GridRecord, grid: Builder) -> str:
    event = " ".join(row.fields).upper()
    if match := _UNIT.fullmatch(event):
        names = [generator_name(int(match[2]), match[1])]
    elif match := _BRANCH.fullmatch(event):
        start, end, circuit = int(match[1]), int(match[2]), match[3] or "1"
        names = [branch_name(start, end, circuit), branch_name(end, start, circuit)]
    else:
        raise row.error(
            "Expected OPEN BRANCH FROM BUS i TO BUS j CIRCUIT c, REMOVE UNIT u FROM BUS i, or END."
        )
    for name in names:
        if name in grid.lines:
            return name
    raise row.error(f"{grid.source.name} has no {names[0]}.")
