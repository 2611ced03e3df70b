"""How people spell names, numbers, months and gaps in a cell."""

import math
import re
import unicodedata

from msplan.tables.cells import Cell

_GAPS = {
    *["", "na", "n/a", "n.a.", "nan", "<na>", "#n/a", "#na", "null", "none", "missing", "nd"],
    *["n/d", "n/e", "-", "--", "\u2013", "\u2014", ".", "..", "...", "?"],
}
_CURRENCY = re.compile(r"(?:R|US)?[$€£¥]")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_MONTH_NAMES = [
    "january janeiro enero janvier januar janner gennaio januari",
    "february fevereiro febrero fevrier februar febbraio februari",
    "march marco marzo mars marz maerz mrz maart mrt",
    "april abril avril aprile",
    "may maio mayo mai maggio mei maj",
    "june junho junio juin juni giugno",
    "july julho julio juillet juli luglio",
    "august agosto aout augustus augusti",
    "september setembro septiembre septembre settembre",
    "october outubro octubre octobre oktober ottobre",
    "november novembro noviembre novembre",
    "december dezembro diciembre decembre dezember dicembre desember",
]
MONTH_OF = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}


def key(name: object) -> str:
    """What is left of a name without case, accents, spaces and underscores."""
    letters = unicodedata.normalize("NFKD", str(name)).casefold()
    return re.sub(r"[\s_\u0300-\u036f]+", "", letters).rstrip(".:")


def text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return str(int(cell)) if cell.is_integer() else repr(cell)


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _GAPS


def number(cell: Cell, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    if not cell.isascii() or "$" in cell:
        # Superscripts would turn into digits, and 10² into 102.
        if any(character.isdigit() and not character.isdecimal() for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
        cell = re.sub(r"^([+-]?) +", r"\1", _CURRENCY.sub("", cell, count=1)).strip()
    digits = cell.removesuffix("%").rstrip()
    if not _NUMBER[mark].fullmatch(digits):
        return None
    for group in (" ", "'", "," if mark == "." else "."):
        digits = digits.replace(group, "")
    value = float(digits.replace(",", ".")) / (100 if cell.endswith("%") else 1)
    return value if math.isfinite(value) else None


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cell: Cell) -> str | None:
    """The decimal mark that this cell proves. `1.234` proves none: it may be a thousand."""
    if not isinstance(cell, str) or (cell.isascii() and cell.isdigit()):
        return None
    marks = [mark for mark in ".," if number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def month_number(spelt: str) -> int | None:
    """1 to 12, from a number or from a name in a western European language."""
    value = number(key(spelt).removeprefix("m"), ".")
    if value is not None:
        return int(value) if value in range(1, 13) else None
    return MONTH_OF.get(key(spelt))
