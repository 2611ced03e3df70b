"""A CSV, TSV or xlsx file as rows of cells, whatever its encoding and separator."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from msplan.errors import Error, InputError, warn
from msplan.validation import MAX_CELLS, MAX_UNPACKED_BYTES, read_bytes

Cell = str | float
"""Only a workbook's cells are floats already. An empty cell is an empty string."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_WESTERN_SIGNS = set("\xa0€£°²³µºª§±·\u2013\u2014\u2018\u2019\u201c\u201d")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x00\x1a"


class Row(NamedTuple):
    number: int
    cells: list[Cell]


@dataclass(frozen=True)
class Sheet:
    """The rows that hold anything. `separator` is None for a sheet of a workbook."""

    source: str
    rows: list[Row]
    separator: str | None


def read_sheets(path: Path, sheet: str | None, encoding: str | None) -> list[Sheet]:
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as plain .xlsx or CSV.")
    text = _decode(path, content, encoding).replace("\r\n", "\n").replace("\r", "\n")
    text = unicodedata.normalize("NFC", text)
    for character in _INVISIBLE:
        text = text.replace(character, "")
    text = re.sub(r"(?m)^```\w*$", "", text)
    # An apostrophe keeps a spreadsheet from running a name as a formula, and is no part of it.
    text = re.sub(r"""(?<![^\n,;\t"])'(?=[=+@-])""", "", text) if "'" in text else text
    if declared := re.match(r'(?i)"?sep=([,;|\t])"?(?=\n)', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text)
    _check_size(path, text.count(separator) + text.count("\n"))
    return [Sheet(str(path), list(_split(path, text, separator)), separator)]


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is not None:
        try:
            return content.decode(encoding)
        except (LookupError, ValueError) as error:
            raise InputError(f"{path} cannot be read as {encoding}: {error}.") from None
    text = content.decode("utf-8", "surrogateescape")
    first = _STRAY_BYTES.search(text)
    if first is None:
        return text

    def row_of(found: re.Match[str]) -> int:
        return 1 + max(text.count(end, 0, found.start()) for end in "\r\n")

    def as_western(found: re.Match[str]) -> str:
        """Western text has a few accents within ASCII words. Other scripts come in long runs."""
        letters = found[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        around = text[found.start() - 1 : found.start()] + text[found.end() : found.end() + 1]
        in_word = re.search("[A-Za-z]", around) and re.fullmatch("[À-ÿ]{1,3}", letters)
        if in_word or (len(letters) <= 2 and set(letters) <= _WESTERN_SIGNS):
            return letters
        raise InputError(
            f"{path}, row {row_of(found)}: this is not UTF-8 or Western European text. "
            "Save the table as 'CSV UTF-8' or .xlsx, or name its encoding (encoding='cp1251')."
        )

    western = _STRAY_BYTES.sub(as_western, text)
    example = western[max(0, first.start() - 8) : first.end() + 8]
    warn(
        f"{path}, row {row_of(first)}: not UTF-8, so read as Western European text "
        f"({example!r}). If that is wrong, save the table as 'CSV UTF-8'."
    )
    return western


def _separator(text: str) -> str:
    """The character that cuts the most lines into one number of fields."""
    lines = [line for line in text[:200_000].split("\n")[:300] if line.strip()]

    def agreement(separator: str) -> int:
        unquoted = (re.sub(r'"[^"]*"', "", line) for line in lines)
        counts = Counter(line.count(separator) for line in unquoted if separator in line)
        return max(counts.values(), default=0)

    # A comma is last, so it loses a tie: it may be a decimal comma.
    best = max("\t;|,", key=agreement)
    if not agreement(best):
        widths = {len(line.split()) for line in lines}
        return " " if len(lines) > 1 and len(widths) == 1 else ","
    one_column = all(re.fullmatch(r"\s*-?[\d.]+(,\d+)?\s*", line) for line in lines[1:])
    return ";" if best == "," and one_column and "," not in lines[0] else best


def _split(path: Path, text: str, separator: str) -> Iterator[Row]:
    # The extra line is swallowed by a quote that is never closed, and so reveals it.
    source = io.StringIO(text + "\n\n\0")
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            if fields and fields[-1].endswith("\0"):
                if fields != ["\0"]:
                    raise InputError(f"{path}, row {number}: a quotation mark is never closed.")
                return
            cells: list[Cell] = [field.strip() for field in fields]
            if any(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number}: {error}. Is a quotation mark left open, or is this no table?"
        ) from None


def _workbook(path: Path, content: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MB."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and charts, not values.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            if wanted is not None:
                pages = [p for p in book.worksheets if p.title.casefold() == wanted.casefold()]
                if not pages:
                    raise InputError(f"{path} has no sheet {wanted!r}, only {book.sheetnames}.")
            return [
                Sheet(f"{path} [{page.title}]", list(_page_rows(path, page)), None)
                for page in pages
            ]
    except Error:
        raise
    except Exception as error:  # openpyxl raises a dozen kinds on a damaged file.
        raise InputError(f"{path} is not a readable .xlsx workbook ({error!r:.200}).") from None


def _page_rows(path: Path, page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # Some programs declare a wrong size.
    count = 0
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):
        count += len(values) or 10  # Empty rows take time too.
        _check_size(path, count)
        cells = [_workbook_cell(value) for value in values]
        if any(cell != "" for cell in cells):
            yield Row(number, cells)


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def _check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{path} has more than the limit of {MAX_CELLS:,} cells.")
