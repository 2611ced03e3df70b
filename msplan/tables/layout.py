"""Where the table is on its sheet: below titles and units, above totals, notes and other tables."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, pairwise

from msplan.errors import InputError, warn
from msplan.tables.cells import Cell, Row, Sheet
from msplan.tables.spelling import is_gap, is_number, key, number, text

_SEARCHED_ROWS = 100
_HEADER_ROWS = 5  # The most that one header is looked for in, above and below its fullest row.
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-:]+|.{0,10}[/%$€£°²³].{0,10}|[kmgt]?(w|wh|va|var|v|j|pa)(med|avg|month)?"
    r"|[kchm]?m3?|k?g|t|h|s|l|bar|psi|pu|usd|eur|brl|gbp|units?|pcs|years?|months?|days?|hours?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand|sub)?(totals?|sum|summe|soma|suma|gesamt|mean|average|media)")
_NOTE = re.compile(r"(?i)(#\s|\*|(source|notes?|fonte|fuente|quelle)\b)")
_DATE = re.compile(r"\d{4}[-/]\d\d?\b|\d\d?[-./]\w{1,3}[-./]\d{4}")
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
    """A header over several rows comes back as one."""
    rows = sheet.rows
    place = header_with(sheet, wanted) if wanted else None
    place, titles = _likely_header(rows) if place is None else (place, [])
    if place is None and not wanted:
        raise InputError(
            f"{sheet.source}, row {titles[0].number}: the numbers start here, with no header "
            "above them. Add a row that names the columns."
        )
    header, parts = _whole_header(rows, place or 0)
    if missing_columns(header, wanted) and not missing_columns(rows[place or 0], wanted):
        header, parts = rows[place or 0], [rows[place or 0]]
    if missing_columns(header, wanted):
        row = min([header, *rows[:_SEARCHED_ROWS]], key=lambda r: len(missing_columns(r, wanted)))
        if len(missing_columns(row, wanted)) in (0, len(wanted)):
            row = header
        raise InputError(
            f"{sheet.source}, row {row.number}: no column is named "
            f"{' or '.join(map(repr, missing_columns(row, wanted)))}. "
            f"The row has {', '.join(map(text, row.cells)):.200}."
        )
    for title in titles:
        if title not in parts:
            _leave_out(sheet, title, "a title")
    if len(parts) > 1:
        warn(
            f"{sheet.source}, rows {parts[0].number} to {parts[-1].number}: taken for one header "
            f"({', '.join(map(text, header.cells)):.100})."
        )
    body = [row for row in rows if row.number > header.number]
    if len(body) > 1 and _is_units(body[0]) and any(map(is_number, body[1].cells)):
        _leave_out(sheet, body.pop(0), "units")
    names = [text(cell) for cell in header.cells]
    needed = {i for name in wanted for i in find_column(names, name)} or set(range(len(names)))
    body = _first_table(sheet, header, body, needed)
    while len(body) > 1 and (kind := _footer(body[-1], header)):
        _leave_out(sheet, body.pop(), kind)
    if not body:
        raise InputError(f"{sheet.source}, row {header.number}: no data follows this header.")
    return header, body


def _likely_header(rows: list[Row]) -> tuple[int | None, list[Row]]:
    """The last full row of words before the numbers, and the full rows above. Or None, and all."""
    rows = rows[: 2 * _SEARCHED_ROWS]
    widths = Counter(_filled(row) for row in rows if _filled(row) > 1)
    width = max(widths, key=lambda w: (widths[w], w), default=1)
    full = [i for i, row in enumerate(rows) if _filled(row) >= min(width, max(2, 0.7 * width))]
    for place in (0, full[0]):
        if _names_numbered_columns(rows[place]):
            return place, []
    if not any(any(map(is_number, row.cells)) for row in rows):
        return full[0], []
    # An index has no name, so a header may be too empty to count as full.
    start = full[0]
    if start and _is_data(rows[start]) and not _is_data(rows[start - 1]):
        names = _whole_header(rows, start - 1)[0].cells
        if len(names) >= width > 1 and all(names[1:width]):
            return start - 1, []
    words = [i for i in full if not _is_data(rows[i]) and not all(map(is_gap, rows[i].cells))]
    for place in words:
        following = rows[place + 1 : place + 3]
        if following and _is_units(following[0]):
            following = following[1:]
        if following and (_is_data(following[0]) or place + 1 not in words):
            above = [rows[i] for i in full if i < place]
            # Export details may precede the header. Many rows of numbers may not.
            if sum(map(_is_data, above)) > 5:
                break
            return place, above
    if len(rows) > start + 1 and any(
        not is_gap(name) and not is_number(name) and is_number(cell)
        for name, cell in zip(rows[start].cells, rows[start + 1].cells, strict=False)
    ):
        return start, []
    if _whole_header(rows, start)[0].number > rows[start].number:  # Its names are numbers.
        return start, []
    return None, rows[start:]


def _whole_header(rows: list[Row], place: int) -> tuple[Row, list[Row]]:
    """The header at `place` with its blank and repeated names completed, and the rows used."""
    first = last = place
    for below in range(place + 1, min(place + _HEADER_ROWS, len(rows) - 1)):
        if _is_data(rows[below]):
            break
        if _names_some_columns(rows[below], rows[below + 1]):
            last = below
    subdivides = last > place and rows[last].cells[0] == ""
    while first > max(0, place - _HEADER_ROWS) and not subdivides:
        if rows[first - 1].number + 1 < rows[first].number:
            break
        first -= 1
    levels = [row for row in rows[first:last] if any(row.cells[1:])]
    width = max(len(row.cells) for row in [*levels, rows[last]])
    *upper, own = (
        [*map(text, row.cells), *[""] * (width - len(row.cells))] for row in [*levels, rows[last]]
    )
    counts, names, above = Counter(own), own, [""] * width
    unclear = [i for i, name in enumerate(own) if subdivides or not name or counts[name] > 1]
    for depth, level in enumerate(upper):
        spread = [*accumulate(level, _or_left)]
        longer = above.copy()
        for i in unclear:
            if any(lower[i] for lower in [*upper[depth:], own]):
                longer[i] = f"{above[i]} {spread[i]}"
        joined = [f"{start} {name}".strip() for start, name in zip(longer, own, strict=True)]
        if subdivides or len({*joined[1:], ""}) > len({*names[1:], ""}):
            names, above = joined, longer
    if names is own:
        return rows[place], [rows[place]]
    return Row(rows[last].number, list(names)), [*levels, rows[last]]


def _or_left(left: str, cell: str) -> str:
    """A merged cell is saved in its first column only."""
    return cell or left


def _names_some_columns(row: Row, below: Row) -> bool:
    """As `year,week,,` does above `1970,1,5.5,2`, when the other names are in higher rows."""
    named = [pair for pair in zip(row.cells, below.cells, strict=False) if pair[0] != ""]
    if _is_units(row) or not 0 < len(named) < _filled(below):
        return False
    return all(not is_gap(name) and _is_figure(cell) for name, cell in named)


def _first_table(sheet: Sheet, header: Row, body: list[Row], needed: set[int]) -> list[Row]:
    """The rows above the title or header of another table. A header that recurs is skipped."""
    kept = body[:1]
    for place, (above, row) in enumerate(pairwise(body), start=1):
        is_apart = row.number > above.number + 1
        if row.cells == header.cells and not is_apart:
            _leave_out(sheet, row, "the header again")
        elif _is_heading(body, place, is_apart, needed) and not _footer(row, header):
            warn(
                f"{sheet.source}, row {row.number}: another table or a note starts here "
                f"({_shown(row)}), so rows {row.number} to {body[-1].number} are left out."
            )
            break
        else:
            kept.append(row)
    return kept


def _is_heading(body: list[Row], place: int, is_apart: bool, needed: set[int]) -> bool:
    """Whether a row has words where the table has figures, and is more than a mistake in them."""
    row, first = body[place], body[0]
    if len(first.cells) < 2 or _is_figure(row.cells[0]):
        return False
    words = [
        i
        for i, (cell, usual) in enumerate(zip(row.cells, first.cells, strict=False))
        if not (is_gap(cell) or _is_figure(cell)) and _is_figure(usual)
    ]
    if _is_data(row):
        return is_apart and 0 in words and _names_numbered_columns(row)
    if not is_apart:
        return 0 in words and len(words) > 1
    tops_a_header = place + 1 < len(body) and not _is_data(body[place + 1])
    is_title = _filled(row) == 1 and tops_a_header and _is_data(first)
    return is_title or len(words) > 1 or not needed.isdisjoint(words)


def _names_numbered_columns(row: Row) -> bool:
    """As in `year,1,2,3` or `month,1931,1932,1933`."""
    if _DATE.match(text(row.cells[0])):
        return False
    values = [number(cell, ".") for cell in row.cells if cell != ""]
    counted = [value for value in values if value is not None]
    in_step = all(abs(b - a) == 1 for a, b in pairwise(counted))
    enough = len(counted) > 2 or (counted == [0, 1] and row.cells[0] == "")
    enough |= row.cells == ["", "0"]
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
    if len(words) == 1 and _TOTAL.fullmatch(key(words[0])) and any(map(is_number, row.cells)):
        return "totals"
    if _filled(row) == 1 < _filled(header) and words and _NOTE.match(words[0]):
        return "a note"
    return None


def _leave_out(sheet: Sheet, row: Row, kind: str) -> None:
    warn(f"{sheet.source}, row {row.number}: taken for {kind} and left out ({_shown(row)}).")


def _shown(row: Row) -> str:
    return f"{', '.join(text(cell) for cell in row.cells if cell != '')!r:.60}"


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _is_data(row: Row) -> bool:
    return bool(_DATE.match(text(row.cells[0]))) or any(map(is_number, row.cells))


def _is_figure(cell: Cell) -> bool:
    """A number, a date or a time."""
    return text(cell)[:1].isdigit() or is_number(cell)
