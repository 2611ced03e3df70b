"""The numbers of a core file that a stoch file can make random."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from msplan.formats.smps.core import Core
from msplan.formats.smps.lines import Line
from msplan.formats.smps.periods import Periods

BOUNDS = ("UP", "LO", "FX")
Kind = Literal["entry", "rhs", "range", "UP", "LO", "FX"]


class Place(NamedTuple):
    """Where a number is in the core. A cost is an entry in the objective's row."""

    kind: Kind
    row: int = -1
    column: int = -1


@dataclass(frozen=True)
class Places:
    """The core's numbers, as the lines of a stoch file name them."""

    core: Core
    periods: Periods

    def is_bound(self, line: Line) -> bool:
        """Whether the line starts `type name column`, not `name row`."""
        kind, *rest = line.fields
        if kind.upper() not in BOUNDS or len(rest) < 3:
            return False
        is_entry = kind in self.core.columns.numbers and rest[0] in self.core.rows.numbers
        return not is_entry and self.core.columns.find(rest[1]) is not None

    def read(self, line: Line, at: int = 1) -> Place:
        """The place that the line's first name and the row in field `at` stand for."""
        core, name = self.core, line.fields[0]
        if self.is_bound(line):
            return Place(name.upper(), column=core.columns.need(line, 2, "column"))  # type: ignore[arg-type]
        row = core.rows.need(line, at, "row")
        if name in core.columns.numbers:
            return Place("entry", row, core.columns.numbers[name])
        if name.upper() in (core.vectors.get("RHS", "").upper(), "RHS"):
            return Place("rhs", row)
        if name.upper() in (core.vectors.get("RANGES", "").upper(), "RANGES"):
            if core.senses[row] == "N":
                raise line.error(f"the row {line.fields[at]} has type N, so it has no range.")
            return Place("range", row)
        if (column := core.columns.find(name)) is not None:
            return Place("entry", row, column)
        if name.upper().startswith("RHS"):
            return Place("rhs", row)
        vectors = ", ".join(dict.fromkeys([core.vectors.get("RHS", "RHS"), "RHS"]))
        raise line.error(
            f"{name!r:.60} is neither a column nor the right-hand side ({vectors}) in {core.path}."
        )

    def period(self, place: Place) -> int:
        """When the number is first needed. The objective's constant is needed last."""
        if place.row >= 0 and self.core.senses[place.row] != "N":
            return int(self.periods.of_row[place.row])
        if place.column >= 0:
            return int(self.periods.of_column[place.column])
        return len(self.periods.names) - 1

    def value(self, place: Place) -> float:
        """In the core file. Where it gives no range, that is infinite, or 0 for an equation."""
        core = self.core
        match place.kind:
            case "entry":
                return core.entries.get((place.row, place.column), 0.0)
            case "rhs":
                return core.rhs.get(place.row, 0.0)
            case "range":
                return core.ranges.get(place.row, 0.0 if core.senses[place.row] == "E" else np.inf)
            case "UP":
                return core.upper.get(place.column, np.inf)
        return core.lower.get(place.column, 0.0)

    def label(self, place: Place) -> str:
        rows, columns = self.core.rows.names, self.core.columns.names
        match place.kind:
            case "entry":
                return f"{columns[place.column]} {rows[place.row]}"
            case "rhs":
                return rows[place.row]
            case "range":
                return f"RANGE {rows[place.row]}"
        return f"{place.kind} {columns[place.column]}"
