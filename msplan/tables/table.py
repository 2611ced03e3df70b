"""Columns of numbers and of names, read so that every complaint has a file and a row."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import filterfalse, islice
from pathlib import Path

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.errors import InputError, warn
from msplan.tables import layout, spelling
from msplan.tables.cells import Cell, Row, Sheet, read_sheets
from msplan.validation import MAX_CELLS

SUFFIXES = (".csv", ".tsv", ".xlsx", ".txt")


def read_table(
    path: str | Path,
    *,
    numbers: Iterable[str] = (),
    text: Iterable[str] = (),
    choices: Mapping[str, Iterable[object]] | None = None,
    unique: str | None = None,
    allow_gaps: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read a CSV, TSV or xlsx table as a DataFrame.

    The columns in `numbers`, `text` and `choices` must be there, in any case and spacing, and
    come back under the names given. Other columns come back too, as numbers if they hold those.

    Parameters
    ----------
    path : str or Path
        Without a suffix, it finds the .csv, .tsv, .txt or .xlsx file of that name.
    numbers, text : iterable of str
        The columns that must hold numbers, and those that are text.
    choices : dict, optional
        For a column, the values that it may hold. For 1 to 12, months' names count too.
    unique : str, optional
        A column in which no value may repeat.
    allow_gaps : bool
        Let the named columns have gaps: NaN in numbers, and an empty string in text.
    sheet, decimal, encoding : str, optional
        The workbook's sheet, the decimal mark and the encoding, where the file leaves them open.

    Examples
    --------
    >>> _ = Path("plants.csv").write_text("Plant;Cost (EUR)\nA;1.250,5\nB;80\n")
    >>> ms.scenarios.read_table("plants.csv", text=["plant"], numbers=["cost"]).cost.tolist()
    [1250.5, 80.0]
    """
    numbers, text, choices = _names(numbers), _names(text), choices or {}
    wanted = list(dict.fromkeys([*numbers, *text, *choices, *_names(unique or ())]))
    table = CellTable.read(path, wanted, sheet=sheet, decimal=decimal, encoding=encoding)
    asked = {table.find(name): name for name in wanted}
    columns: dict[str, Floats | Ints | list] = {}
    for column, found in enumerate(table.names):
        name = asked.get(column, found)
        if column not in asked and (name in wanted or name in columns):
            if not wanted:
                table.find(name)
            continue
        if name in choices:
            columns[name] = table.choices(column, choices[name])
        elif name in text:
            columns[name] = table.texts(column, allow_gaps)
        elif name in numbers:
            columns[name] = _whole_if_exact(table.numbers(column, allow_gaps))
        else:
            columns[name] = _inferred(table, column, strict=not wanted)
        if name == unique:
            table.check_unique(list(columns[name]), name)
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class CellTable:
    """The named columns of a file, with their cells as they were written."""

    source: str
    names: list[str]
    columns: list[Sequence[Cell]]
    rows: list[int]
    """For each entry of a column, its row in the file."""
    header_row: int
    separator: str | None
    decimal: str | None
    _doubts: list[str] = field(default_factory=list)
    """A doubt about the decimal mark is voiced once, as all columns are then read alike."""

    @classmethod
    def read(
        cls,
        path: str | Path,
        wanted: Sequence[str] = (),
        *,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "CellTable":
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
        file = _existing(Path(path))
        page = _the_sheet(file, read_sheets(file, sheet, encoding), wanted)
        header, body = layout.header_and_body(page, wanted)
        names, columns = _named_columns(page, header, body)
        rows = [row.number for row in body]
        return cls(page.source, names, columns, rows, header.number, page.separator, decimal)

    def where(self, entry: int, column: int | None = None) -> str:
        named = "" if column is None else f", column {self.names[column]!r}"
        return f"{self.source}, row {self.rows[entry]}{named}"

    def find(self, *names: str) -> int | None:
        """The column that has one of these names; earlier names go first."""
        for name in names:
            found = layout.find_column(self.names, name)
            if len(found) > 1:
                raise InputError(
                    f"{self.source}, row {self.header_row}: {len(found)} columns are named "
                    f"{name!r}. Rename or remove all but one."
                )
            if found:
                return found[0]
        return None

    def holds_numbers(self, column: int) -> bool:
        """Whether half the filled cells are numbers. The rest are then mistakes, not text."""
        cells = list(islice(filterfalse(spelling.is_gap, self.columns[column]), 2000))
        return 2 * sum(map(spelling.is_number, cells)) >= len(cells)

    def filled(self, columns: list[int]) -> list[int]:
        """Those of these columns that hold a value, with a warning of the others."""
        kept = [column for column in columns if not all(map(spelling.is_gap, self.columns[column]))]
        if empty := [self.names[column] for column in columns if column not in kept]:
            warn(f"{self.source}: the columns {empty} are empty, and are left out.")
        return kept

    def is_unnamed(self, column: int) -> bool:
        return self.names[column] in (f"column {column + 1}", "Unnamed: 0", "index")

    def counts_rows(self, column: int) -> bool:
        """Whether it has no name and numbers the rows, as pandas and R write."""
        if not (self.is_unnamed(column) and self.holds_numbers(column)):
            return False
        return bool((np.diff(self.numbers(column, allow_gaps=True)) > 0).all())

    def numbers(self, column: int, allow_gaps: bool = False) -> Floats:
        cells = self.columns[column]
        if self.separator == "," and self.decimal != "," and (plain := _plain(cells)) is not None:
            return plain
        mark = self.decimal or self._decimal_mark(column)
        values = np.array([spelling.number(cell, mark) for cell in cells], dtype=float)
        gaps = np.flatnonzero(np.isnan(values)).tolist()
        for entry in gaps:
            cell = cells[entry]
            if not spelling.is_gap(cell):
                why = "is not a number. Leave only the number, without words or units"
                if spelling.is_number(cell):
                    why = f"does not fit the decimal mark {mark!r} of the other numbers"
                raise InputError(f"{self.where(entry, column)}: {cell!r:.60} {why}.")
        if gaps and not allow_gaps:
            raise InputError(f"{self.describe_gaps(gaps, column)}. Fill in what is missing.")
        return values

    def whole_numbers(self, column: int) -> Ints:
        values = self.numbers(column)
        if (wrong := (values != values.round()) | (np.abs(values) > 1e9)).any():
            entry = int(wrong.argmax())
            raise InputError(
                f"{self.where(entry, column)}: {values[entry]:.12g} is not a usable whole number."
            )
        return values.astype(np.int64)

    def texts(self, column: int, allow_gaps: bool = False) -> list[str]:
        values = [" ".join(spelling.text(cell).split()) for cell in self.columns[column]]
        if not allow_gaps and (gaps := [entry for entry, value in enumerate(values) if not value]):
            raise InputError(f"{self.describe_gaps(gaps, column)}. Fill in what is missing.")
        return values

    def choices(self, column: int, allowed: Iterable[object]) -> list[object]:
        options = list(allowed)
        known = {spelling.key(option): option for option in options}
        known |= {str(option): option for option in options}
        if options == list(range(1, 13)):
            known |= spelling.MONTH_OF
        values = []
        for entry, value in enumerate(self.texts(column)):
            spellings = [value, spelling.key(value)]
            if (number := spelling.number(value.replace(",", "."), ".")) is not None:
                spellings.append(spelling.text(number))
            spelt = [spelt for spelt in spellings if spelt in known]
            if not spelt:
                raise InputError(
                    f"{self.where(entry, column)}: {value!r:.60} is not one of "
                    f"{', '.join(map(str, options)):.200}."
                )
            values.append(known[spelt[0]])
        return values

    def check_unique(self, values: Iterable[object], what: str) -> None:
        seen: dict[object, int] = {}
        for entry, value in enumerate(values):
            if seen.setdefault(value, entry) != entry:
                raise InputError(
                    f"{self.where(entry)}: this {what} is in row {self.rows[seen[value]]} "
                    "already. Rename, merge or remove one of them."
                )

    def describe_gaps(self, entries: Sequence[int], column: int) -> str:
        more = ", ".join(str(self.rows[entry]) for entry in entries[1:6])
        others = f", nor in {'rows' if len(entries) > 2 else 'row'} {more}" if more else ""
        if len(entries) > 6:
            others += ", ..."
        return f"{self.where(entries[0], column)}: no value{others}"

    def _decimal_mark(self, column: int) -> str:
        """The mark that the column proves, or else the rest of the table."""
        cells = self.columns[column]
        if mark := _proven_mark(cells):
            return mark
        for entry, cell in enumerate(cells):
            as_point, as_comma = spelling.number(cell, "."), spelling.number(cell, ",")
            if as_point == as_comma:
                continue
            if len(self._proven_marks) == 1:
                return next(iter(self._proven_marks))
            doubt = (
                f"{self.where(entry, column)}: {cell!r} may mean {as_point:g} or {as_comma:g}. "
                "Save the table without thousands separators or as .xlsx, or say which is the "
                "decimal mark (decimal='.')."
            )
            # Only where commas separate the cells is a point the usual decimal mark.
            commas = "," in str(cell)
            if self.separator == ";" or (commas and self.separator != ","):
                raise InputError(doubt)
            if (commas or self.separator != ",") and not self._doubts:
                self._doubts.append(doubt)
                warn(f"{doubt} It was read as {as_point:g}, and others like it in the same way.")
            break
        return "."

    @cached_property
    def _proven_marks(self) -> set[str]:
        numeric = (cells for i, cells in enumerate(self.columns) if self.holds_numbers(i))
        return {mark for mark in map(_proven_mark, numeric) if mark}


def _proven_mark(cells: Sequence[Cell]) -> str | None:
    """The mark that most cells prove, so that the odd one out is the one reported."""
    marks = [mark for mark in map(spelling.decimal_mark, cells) if mark]
    return max(".,", key=marks.count) if marks else None


def _plain(cells: Sequence[Cell]) -> Floats | None:
    """The quick way, for a column that a program wrote."""
    try:
        values = np.array(cells, dtype=float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() and "_" not in "".join(map(str, cells)) else None


def _inferred(table: CellTable, column: int, strict: bool) -> Floats | Ints | list[str]:
    """A column that nobody asked for by name may hold anything, unless none was asked for."""
    if table.holds_numbers(column):
        try:
            values = table.numbers(column, allow_gaps=True)
        except InputError:
            if strict:
                raise
        else:
            if strict and (gaps := np.flatnonzero(np.isnan(values)).tolist()):
                warn(f"{table.describe_gaps(gaps, column)}.")
            return _whole_if_exact(values)
    return table.texts(column, allow_gaps=True)


def _whole_if_exact(values: Floats) -> Floats | Ints:
    exact = (values == values.round()).all() and np.abs(values).max() < 2**31
    return values.astype(np.int64) if exact else values


def _names(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _existing(path: Path) -> Path:
    try:
        if path.suffix or path.exists() or not path.parent.is_dir():
            return path
        files = [file for file in sorted(path.parent.iterdir()) if file.suffix.lower() in SUFFIXES]
    except OSError:
        return path
    found = [file for file in files if file.stem.casefold() == path.name.casefold()]
    if len(found) > 1:
        raise InputError(f"Both {found[0]} and {found[1]} exist. Keep only the one to be read.")
    if not found:
        raise InputError(f"{path.parent} has no table {path.name}.csv, .tsv or .xlsx.")
    return found[0]


def _the_sheet(path: Path, sheets: list[Sheet], wanted: Sequence[str]) -> Sheet:
    filled = [sheet for sheet in sheets if sheet.rows]
    if not filled:
        raise InputError(f"{path} is empty.")
    if len(filled) > 1:
        if wanted:
            fit = [sheet for sheet in filled if layout.header_with(sheet, wanted) is not None]
        else:
            fit = [s for s in filled if sum(len(row.cells) > 1 for row in s.rows[:200]) > 2]
        if len(fit) > 1 or not (fit or wanted):
            names = [sheet.source.removeprefix(f"{path} ") for sheet in fit or filled]
            raise InputError(f"{path} has the sheets {', '.join(names)}. Name one (sheet=).")
        filled = fit or filled
    return filled[0]


def _named_columns(
    sheet: Sheet, header: Row, body: list[Row]
) -> tuple[list[str], list[Sequence[Cell]]]:
    titles = [" ".join(spelling.text(cell).split()) for cell in header.cells]
    named = max(i for i, title in enumerate(titles) if title) + 1
    for row in body if sheet.separator else ():
        if len(row.cells) > len(titles) and any(row.cells[named:]):
            raise InputError(
                f"{sheet.source}, row {row.number}: {len(row.cells)} cells, but the header in "
                f"row {header.number} names {named}. Put quotation marks around any value that "
                f"holds {sheet.separator!r}."
            )
    width = max(len(titles), max(len(row.cells) for row in body))
    if width * len(body) > MAX_CELLS:
        raise InputError(f"{sheet.source} has more than the limit of {MAX_CELLS:,} cells.")
    titles += [""] * (width - len(titles))
    padded = (row.cells + [""] * (width - len(row.cells)) for row in body)
    kept = [
        (title or f"column {i + 1}", cells)
        for i, (title, cells) in enumerate(zip(titles, zip(*padded, strict=True), strict=True))
        if title or any(cell != "" for cell in cells)
    ]
    return [title for title, _ in kept], [cells for _, cells in kept]
