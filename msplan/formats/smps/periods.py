"""The time file: the period of each row and column."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msplan.arrays import Ints
from msplan.errors import InputError
from msplan.formats.smps.core import Core
from msplan.formats.smps.lines import Line, MpsSection, Names, parse

_SECTIONS = ("TIME", "PERIODS", "ROWS", "COLUMNS")


@dataclass(frozen=True)
class Periods:
    """The periods' names, and the period of each row and column of the core."""

    names: Names
    of_row: Ints
    of_column: Ints

    @classmethod
    def single(cls, core: Core) -> "Periods":
        names = Names(core.path)
        names.add("PERIOD1")
        return cls(names, np.zeros(len(core.rows), int), np.zeros(len(core.columns), int))


def read_periods(path: Path, core: Core) -> Periods:
    return parse(path, lambda sections: _read(path, sections, core), {*_SECTIONS, "NAME"})


def _read(path: Path, sections: Iterator[MpsSection], core: Core) -> Periods:
    names = Names(path)
    starts: list[tuple[int, int]] = []
    of_row = np.where(np.array(core.senses, "U1") == "N", 0, -1)
    of_column = np.full(len(core.columns), -1)
    members = {"ROWS": ("row", core.rows, of_row), "COLUMNS": ("column", core.columns, of_column)}
    for section in sections:
        if section.name in ("TIME", "NAME"):
            section.expect_no_lines("PERIODS")
        elif section.name in ("PERIODS", "PERIOD"):
            for line in section.lines:
                line.expect([3] if starts else [1] if names else [1, 3], "[column row] period")
                if line.fields[-1] in names.numbers:
                    raise line.error(f"the period {line.fields[-1]} comes twice.")
                names.add(line.fields[-1])
                if len(line.fields) == 3:
                    starts.append(_start(line, core, starts[-1] if starts else None))
        elif section.name in members:
            if starts:
                raise section.header.error("PERIODS has already said where each period starts.")
            kind, known, periods = members[section.name]
            for line in section.lines:
                line.expect([2], f"{kind} period")
                periods[known.need(line, 0, kind)] = names.need(line, 1, "period")
        else:
            raise section.header.unsupported(f"the section {section.name:.40}", _SECTIONS)
    if not names:
        raise InputError(f"{path} lists no PERIODS, so it is not a time file.")
    if starts:  # Each period runs from its first column and row to the next period's.
        for periods, firsts in zip((of_column, of_row), np.array(starts).T, strict=True):
            periods[:] = np.searchsorted(firsts, np.arange(len(periods)), side="right") - 1
    for kind, known, periods in members.values():
        if (periods < 0).any():
            missing = known.names[np.argmax(periods < 0)]
            raise InputError(f"{path} gives no period to the {kind} {missing} of {core.path}.")
    return Periods(names, of_row, of_column)


def _start(line: Line, core: Core, previous: tuple[int, int] | None) -> tuple[int, int]:
    column, row = core.columns.need(line, 0, "column"), core.rows.need(line, 1, "row")
    if previous is None:  # The first period starts at the top, also if it names the objective.
        return 0, 0
    if column < previous[0] or row < previous[1]:
        raise line.error(
            f"{line.fields[2]} starts before the period above it. Put {core.path} in time "
            "order, or list each row's and column's period under PERIODS EXPLICIT."
        )
    return column, row
