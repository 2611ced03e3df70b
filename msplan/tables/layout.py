"""Where the table is on its sheet: below any title and units, above any totals and notes."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from msplan.errors import InputError, warn
from msplan.tables.cells import Row, Sheet
from msplan.tables.spelling import is_gap, is_number, key, number, text

_SEARCHED_ROWS = 100
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-:]+|.{0,10}[/%$€£°²³].{0,10}|[kmgt]?(w|wh|va|var|v|j|pa)(med|avg|month)?"
    r"|[kchm]?m3?|k?g|t|h|s|l|bar|psi|pu|usd|eur|brl|gbp|units?|pcs|years?|months?|days?|hours?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand|sub)?(totals?|sum|summe|soma|suma|gesamt|mean|average|media)")
_NOTE = re.compile(r"(?i)(#\s|\*|(source|notes?|fonte|fuente|quelle)\b)")
_BRACKETED = re.compile(r"\s*(\(.*\)|\[.*\])$")


def find_column(names: Sequence[str], wanted: str) -> list[int]:
    """The columns called `wanted`: exactly, else loosely, else with a unit as in `cost (EUR)`."""
    for spell in (str, key, lambda name: key(_BRACKETED.sub("", name))):
        target = wanted if spell is str else key(wanted)
        if found := [i for i, name in enumerate(names) if spell(name) == target]:
            return found
    return []


def missing_columns(row: Row, wanted: Sequence[str]) -> list[str]:
    names = [text(cell) for cell in row.cells]
    return [name for name in wanted if not find_column(names, name)]


def header_with(sheet: Sheet, wanted: Sequence[str]) -> int | None:
    """The place of the first row that names all the wanted columns."""
    rows = sheet.rows[:_SEARCHED_ROWS]
    found = [i for i, row in enumerate(rows) if not missing_columns(row, wanted)]
    # A title may be just the name of a column.
    return max(found[:2], key=lambda i: _filled(rows[i]), default=None)


def header_and_body(sheet: Sheet, wanted: Sequence[str]) -> tuple[Row, list[Row]]:
    place = header_with(sheet, wanted) if wanted else _likely_header(sheet)
    if place is None:
        row = min(sheet.rows[:_SEARCHED_ROWS], key=lambda row: len(missing_columns(row, wanted)))
        if len(missing_columns(row, wanted)) == len(wanted):
            row = max(sheet.rows[:_SEARCHED_ROWS], key=_filled)
        raise InputError(
            f"{sheet.source}, row {row.number}: no column is named "
            f"{' or '.join(map(repr, missing_columns(row, wanted)))}. "
            f"The row has {', '.join(map(text, row.cells)):.200}."
        )
    header, body = sheet.rows[place], sheet.rows[place + 1 :]
    if len(body) > 1 and _is_units(body[0]) and any(map(is_number, body[1].cells)):
        _leave_out(sheet, body.pop(0), "units")
    while len(body) > 1 and (kind := _footer(body[-1], header)):
        _leave_out(sheet, body.pop(), kind)
    if not body:
        raise InputError(f"{sheet.source}, row {header.number}: no data follows this header.")
    return header, body


def _likely_header(sheet: Sheet) -> int:
    """The last full row of words before the numbers begin."""
    rows = sheet.rows[: 2 * _SEARCHED_ROWS]
    widths = Counter(_filled(row) for row in rows if _filled(row) > 1)
    width = max(widths, key=lambda w: (widths[w], w), default=1)
    full = [i for i, row in enumerate(rows) if _filled(row) >= min(width, max(2, 0.7 * width))]
    for place in (0, full[0]):
        if _names_numbered_columns(rows[place]):
            return place
    if not any(_has_number(row) for row in rows):
        return full[0]
    words = [i for i in full if not _has_number(rows[i]) and not all(map(is_gap, rows[i].cells))]
    for place in words:
        following = rows[place + 1 : place + 3]
        if following and _is_units(following[0]):
            following = following[1:]
        if following and (_has_number(following[0]) or place + 1 not in words):
            # Export details may precede the header. Many rows of numbers may not.
            if sum(_has_number(rows[i]) for i in full if i < place) > 5:
                break
            for above in (i for i in full if i < place):
                _leave_out(sheet, rows[above], "a title")
            return place
    first = rows[full[0]]
    if len(rows) > full[0] + 1 and any(
        not is_gap(name) and not is_number(name) and is_number(cell)
        for name, cell in zip(first.cells, rows[full[0] + 1].cells, strict=False)
    ):
        return full[0]
    raise InputError(
        f"{sheet.source}, row {first.number}: the numbers start here, with no header above them. "
        "Add a row that names the columns."
    )


def _names_numbered_columns(row: Row) -> bool:
    """As in `year,1,2,3` or `month,1931,1932,1933`."""
    values = [number(cell, ".") for cell in row.cells if cell != ""]
    counted = [value for value in values if value is not None]
    in_step = all(abs(b - a) == 1 for a, b in pairwise(counted))
    enough = len(counted) > 2 or (counted == [0, 1] and row.cells[0] == "")
    return enough and in_step and not all(map(is_number, row.cells))


def _is_units(row: Row) -> bool:
    cells = [text(cell) for cell in row.cells if cell != ""]
    # In a single column, a lone dash is more likely a gap.
    if len(row.cells) == 1 and is_gap(cells[0]):
        return False
    cells = [cell for cell in cells if cell == "-" or not is_gap(cell)]
    return bool(cells) and all(_UNIT.fullmatch(c) and not is_number(c) for c in cells)


def _footer(row: Row, header: Row) -> str | None:
    words = [text(cell) for cell in row.cells if cell != "" and not is_number(cell)]
    if len(words) == 1 and _TOTAL.fullmatch(key(words[0])) and _has_number(row):
        return "totals"
    if _filled(row) == 1 < _filled(header) and words and _NOTE.match(words[0]):
        return "a note"
    return None


def _leave_out(sheet: Sheet, row: Row, kind: str) -> None:
    shown = ", ".join(text(cell) for cell in row.cells if cell != "")
    warn(f"{sheet.source}, row {row.number}: taken for {kind} and left out ({shown!r:.60}).")


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))
