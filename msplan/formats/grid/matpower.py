"""MATPOWER case files, read as data."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from msplan.errors import InputError, warn
from msplan.formats.grid.network import Builder, Grid, base_power
from msplan.formats.grid.records import GridRecord, read_lines

_NEEDED = ("baseMVA", "bus", "gen", "branch", "gencost")
_ASSIGNMENT = re.compile(r"\s*(?:\w+\.)?(\w+)\s*([=(])\s*")
_TEXT = re.compile(r"'[^']*'|\"[^\"]*\"|[%#].*")
HIGHEST_DEGREE = 10


def read_matpower(path: Path) -> Grid:
    tables, grid = _tables(path), Builder(path)
    for name in _NEEDED:
        if name not in tables or (name == "baseMVA" and not tables[name]):
            raise InputError(f"{path} does not give mpc.{name}, which an optimal power flow needs.")
    if any(row.number(2, "The line's status") for row in tables.get("dcline", [])):
        warn(f"{path} has DC lines, which are left out.")
    for row in tables["bus"]:
        _add_bus(grid, row)
    seen: Counter = Counter()
    names = [_add_generator(grid, row, seen) for row in tables["gen"]]
    _warn_of_unmodelled(
        [row for name, row in zip(names, tables["gen"], strict=True) if name in grid.generators]
    )
    for row in tables["branch"]:
        _add_branch(grid, row, seen)
    costs = tables["gencost"]
    if len(costs) not in (len(names), 2 * len(names)):
        where = f"{path}:{costs[-1].line}" if costs else path
        raise InputError(f"{where}: gencost has {len(costs)} rows for {len(names)} generators.")
    if len(costs) > len(names):
        warn(f"{path} has costs of reactive power, which are left out.")
    for name, row in zip(names, costs, strict=False):
        if name in grid.generators:
            _add_cost(grid, name, row)
    return grid.finish(base_power(tables["baseMVA"][0], 0), None)


def _statements(path: Path) -> Iterator[tuple[int, str]]:
    """Lines without their comments and strings, joined where they are continued."""
    pending, in_comment = [], False
    for number, line in enumerate(read_lines(path), 1):
        if line.strip() in ("%{", "%}"):
            in_comment = line.strip() == "%{"
        elif not in_comment:
            code, continued, _ = _TEXT.sub("", line).partition("...")
            pending.append(code)
            if not continued:
                yield number - len(pending) + 1, " ".join(pending)
                pending = []


def _tables(path: Path) -> dict[str, list[GridRecord]]:
    tables: dict[str, list[GridRecord]] = {}
    name, opened = "", 0
    for number, code in _statements(path):
        for piece in code.split(";"):
            match, rest = _ASSIGNMENT.match(piece), piece
            if name and match and "=" in piece:
                raise InputError(f"{path}:{opened}: mpc.{name} has no closing bracket.")
            if not name and match and match[1] in (*_NEEDED, "dcline"):
                rest = piece[match.end() :]
                if match[2] == "(" or not (rest.startswith("[") or match[1] == "baseMVA"):
                    raise InputError(
                        f"{path}:{number}: This line computes mpc.{match[1]}, and code in a case "
                        "is not run. Load the case in MATPOWER and write it out with savecase."
                    )
                name, opened, rest = match[1], number, rest.removeprefix("[")
                tables[name] = []
            if name:
                row, closed, after = rest.partition("]")
                if after.strip(", \t"):
                    raise InputError(f"{path}:{number}: Only numbers are read, not {after!r:.40}.")
                if fields := row.replace(",", " ").split():
                    _append(tables[name], GridRecord(path, number, fields), name)
                name = "" if closed or name == "baseMVA" else name
    if name:
        raise InputError(f"{path}:{opened}: mpc.{name} has no closing bracket.")
    return tables


def _append(table: list[GridRecord], row: GridRecord, name: str) -> None:
    width = 1 if name == "baseMVA" else len((table[0] if table else row).fields)
    if len(row.fields) != width and name != "gencost":
        raise row.error(f"This row of mpc.{name} has {len(row.fields)} numbers, not {width}.")
    table.append(row)


def _add_bus(grid: Builder, row: GridRecord) -> None:
    columns = {"load_p": 2, "load_q": 3, "shunt_p": 4, "shunt_q": 5, "v": 7, "angle": 8}
    columns |= {"v_min": 12, "v_max": 11, "emergency_v_min": 12, "emergency_v_max": 11}
    values = {name: row.number(at, name) for name, at in columns.items()}
    grid.add_bus(row, row.whole(0, "The bus number"), row.whole(1, "The bus type"), **values)


def _add_generator(grid: Builder, row: GridRecord, seen: Counter) -> str:
    limits = {"q_max": 3, "q_min": 4, "p_max": 8, "p_min": 9}
    values = {name: row.number(at, name, endless=True) for name, at in limits.items()}
    values |= {"p": row.number(1, "p"), "q": row.number(2, "q")}
    values["ramp"] = abs(row.number(17, "The 10-minute ramp", 0.0, endless=True)) or math.nan
    seen[bus := row.whole(0, "The bus number")] += 1
    return grid.add_generator(row, bus, str(seen[bus]), row.number(7, "The status") > 0, **values)


def _warn_of_unmodelled(generators: list[GridRecord]) -> None:
    def has_curve(row: GridRecord) -> bool:
        return row.number(10, "PC1", 0.0, endless=True) != row.number(11, "PC2", 0.0, endless=True)

    def has_power_factor(row: GridRecord) -> bool:
        q_max, q_min, p_max, p_min = (row.number(at, "", endless=True) for at in (3, 4, 8, 9))
        return p_min < 0 == p_max and bool(q_min or q_max)

    for applies, what in (
        (has_curve, "The capability curve of this generator"),
        (has_power_factor, "The constant power factor of this dispatchable load"),
    ):
        if rows := list(filter(applies, generators)):
            others = f", as for {len(rows) - 1:,} more" if len(rows) > 1 else ""
            warn(
                f"{rows[0].source}:{rows[0].line}: {what} is left out{others}. Real and reactive "
                "power each keep their own limits, so the cost may come out too low."
            )


def _add_branch(grid: Builder, row: GridRecord, seen: Counter) -> None:
    columns = {"resistance": 2, "reactance": 3, "charging": 4, "shift": 9}
    values = {name: row.number(at, name) for name, at in columns.items()}
    values["ratio"] = row.number(8, "ratio") or 1.0
    values["rating"] = row.number(5, "rating", endless=True)
    values["emergency_rating"] = row.number(7, "emergency_rating", endless=True)
    low, high = (row.number(at, "An angle limit", 0.0, endless=True) for at in (11, 12))
    if low or high:
        values["angle_min"] = low if low > -360 else -math.inf
        values["angle_max"] = high if high < 360 else math.inf
    ends = row.whole(0, "The from bus"), row.whole(1, "The to bus")
    seen[ends] += 1
    grid.add_branch(row, ends, str(seen[ends]), row.number(10, "The status") > 0, **values)


def _add_cost(grid: Builder, generator: str, row: GridRecord) -> None:
    kind, count = row.whole(0, "The cost model"), row.whole(3, "The number of cost terms")
    if kind == 1:
        points = [
            (row.number(4 + 2 * i, "A cost point's power"), row.number(5 + 2 * i, "Its cost"))
            for i in range(count)
        ]
        grid.set_points(row, generator, points)
    elif kind != 2:
        raise row.error(f"The cost model is 1 (piecewise linear) or 2 (polynomial), not {kind}.")
    elif not 1 <= count <= HIGHEST_DEGREE + 1:
        raise row.error(f"A polynomial cost has 1 to {HIGHEST_DEGREE + 1} terms, not {count}.")
    else:
        terms = [row.number(4 + i, "A cost coefficient") for i in range(count)]
        grid.set_polynomial(generator, terms[::-1])
