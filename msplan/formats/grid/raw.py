"""The network of a Challenge 1 case: a PSS/E `.raw` file of version 33."""

from pathlib import Path

from msplan.errors import warn
from msplan.formats.grid.network import Builder, base_power
from msplan.formats.grid.records import GridRecord
from msplan.formats.grid.sections import Sections

SWITCHED_BLOCKS = 8


def read_raw(path: Path) -> tuple[Builder, float]:
    """The network without its costs, and the base power."""
    file, grid = Sections(path, titles=2), Builder(path)
    head = file.next("its first line")
    base = base_power(head, 1)
    if (version := head.whole(2, "The format's version", 33)) != 33:
        raise head.error(f"This file has version {version} of the format. Save it as version 33.")
    for row in file.section("bus"):
        limits = {"v_max": (9, 1.1), "v_min": (10, 0.9), "v": (7, 1.0), "angle": (8, 0.0)}
        limits |= {"emergency_v_max": (11, 1.1), "emergency_v_min": (12, 0.9)}
        values = {name: row.number(at, name, usual) for name, (at, usual) in limits.items()}
        grid.add_bus(row, row.whole(0, "The bus number"), row.whole(3, "The bus type"), **values)
    for row in file.section("load"):
        if any(row.number(at, "A load's current", 0.0) for at in (7, 8)):
            raise row.error("Loads of constant current are not read. Give them as constant power.")
        values = _numbers(row, load_p=5, load_q=6)
        values |= {"shunt_p": row.number(9, "YP", 0.0), "shunt_q": row.number(10, "YQ", 0.0)}
        grid.add_at_bus(row, _bus(row), _is_on(row, 2), **values)
    for row in file.section("fixed shunt"):
        grid.add_at_bus(row, _bus(row), _is_on(row, 2), **_numbers(row, shunt_p=3, shunt_q=4))
    for row in file.section("generator"):
        values = _numbers(row, p=2, q=3, q_max=4, q_min=5, p_max=16, p_min=17)
        grid.add_generator(row, _bus(row), row.text(1, "The unit", "1"), _is_on(row, 14), **values)
    for row in file.section("branch"):
        _add_line(grid, row)
    for row in file.section("transformer"):
        _add_transformer(grid, row, file)
    file.skip("area")
    unread = file.skip("two-terminal DC", "VSC DC")
    file.skip("impedance correction")
    unread += file.skip("multi-terminal DC")
    file.skip("multi-section line", "zone", "inter-area transfer", "owner")
    if unread := unread + file.skip("FACTS"):
        warn(f"{path}:{unread[0].line}: DC lines and FACTS devices are left out.")
    for row in file.section("switched shunt"):
        _add_switched_shunt(grid, row)
    return grid, base


def _bus(row: GridRecord, at: int = 0) -> int:
    return abs(row.whole(at, "The bus number"))  # A minus sign marks the metered end.


def _is_on(row: GridRecord, at: int) -> bool:
    if (status := row.whole(at, "The status")) not in (0, 1):
        raise row.error(f"The status (field {at + 1}) is 0 or 1, not {status}.")
    return bool(status)


def _numbers(row: GridRecord, **columns: int) -> dict[str, float]:
    return {name: row.number(at, name) for name, at in columns.items()}


def _add_line(grid: Builder, row: GridRecord) -> None:
    values = _numbers(row, resistance=3, reactance=4, charging=5, rating=6, emergency_rating=8)
    values |= _numbers(
        row, from_conductance=9, from_susceptance=10, to_conductance=11, to_susceptance=12
    )
    ends, circuit = (_bus(row), _bus(row, 1)), row.text(2, "The circuit", "1")
    grid.add_branch(row, ends, circuit, _is_on(row, 13), rates_current=True, **values)


def _add_transformer(grid: Builder, row: GridRecord, file: Sections) -> None:
    if row.whole(2, "The third bus"):
        raise row.error("Three-winding transformers are not read. Write three of two windings.")
    if any(row.whole(at, "A unit code", 1) != 1 for at in (4, 5, 6)):
        raise row.error("Transformer data must be per unit on the system base: CW = CZ = CM = 1.")
    impedance, first, second = (file.next("a transformer's four lines") for _ in range(3))
    values = _numbers(row, from_conductance=7, from_susceptance=8)
    values |= _numbers(first, shift=2, rating=3, emergency_rating=5)
    values |= _numbers(impedance, resistance=0, reactance=1)
    if not (winding := second.number(0, "The second winding's ratio")) > 0:
        raise second.error("The second winding's ratio must be positive.")
    values["ratio"] = first.number(0, "The first winding's ratio") / winding
    ends, circuit = (_bus(row), _bus(row, 1)), row.text(3, "The circuit", "1")
    grid.add_branch(row, ends, circuit, _is_on(row, 11), **values)


def _add_switched_shunt(grid: Builder, row: GridRecord) -> None:
    blocks = []
    for at in range(10, 10 + 2 * SWITCHED_BLOCKS, 2):
        if not (size := row.whole(at, "A step count", 0) * row.number(at + 1, "A step", 0.0)):
            break
        blocks.append(size)
    grid.add_at_bus(
        row,
        _bus(row),
        _is_on(row, 3),
        switched_q=row.number(9, "The shunt's setting"),
        switched_q_min=sum(size for size in blocks if size < 0),
        switched_q_max=sum(size for size in blocks if size > 0),
    )
