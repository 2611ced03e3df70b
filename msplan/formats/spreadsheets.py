"""A table as a CSV file or an xlsx workbook. In both, users' text stays text."""

import math
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from msplan.errors import InputError
from msplan.files import replacing
from msplan.simulation.export import spreadsheet_text, write_csv

TABLE_SUFFIXES = (".csv", ".xlsx")
_MOST_ROWS, _MOST_COLUMNS = 2**20 - 1, 2**14  # Of a sheet, below its header.
_NARROWEST = 12  # Characters, which show a number whole.


def require_table_name(path: Path) -> None:
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(f"{path} would hold a table, so give it the suffix .csv or .xlsx.")


def write_table(table: pd.DataFrame, path: Path, sheet: str) -> None:
    require_table_name(path)
    if path.suffix.lower() == ".csv":
        with replacing(path) as draft:
            write_csv([table.rename(columns=spreadsheet_text)], draft)
        return
    if len(table) > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
        raise InputError(f"The table is too large for a sheet of {path}. Write it as .csv.")
    with replacing(path) as draft:
        _write_workbook(table, draft, sheet)


def _write_workbook(table: pd.DataFrame, path: Path, title: str) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for number, name in enumerate(table.columns, 1):
        sheet.column_dimensions[get_column_letter(number)].width = max(len(name) + 2, _NARROWEST)

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            value = "" if math.isnan(value) else str(value)
        if isinstance(value, pd.Timestamp):  # A sheet has no time zones.
            return value.date() if value == value.normalize() else value.tz_localize(None)
        if isinstance(value, Real | date):
            return value
        value = str(value)
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("?", value))
        text.data_type = "s"  # Or a leading = would make it a formula.
        return text if value else None

    for row in (table.columns, *table.itertuples(index=False)):
        sheet.append(list(map(cell, row)))
    book.save(path)
