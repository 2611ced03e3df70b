"""The layout that all three files share: sections of lines of fields."""

import io
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple, TypeVar

from msplan.errors import InputError, warn
from msplan.files import read_unpacked, text_encoding
from msplan.formats.building import INFINITE

Parsed = TypeVar("Parsed")
MAX_LINES = 20_000_000
MAX_LINE_LENGTH = 10_000
_HEADER_OPTIONS = ("", "DISCRETE", "IMPLICIT", "EXPLICIT", "LP")
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = (0, 3, 12, 13, 22, 23, 36, 37, 38, 47, 48)


class Line(NamedTuple):
    """One line's fields, and where it is."""

    path: Path
    number: int
    fields: list[str]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    def unsupported(self, what: str, supported: Iterable[str]) -> InputError:
        return self.error(f"{what} is not supported. msplan reads {', '.join(supported)}.")

    def expect(self, counts: Iterable[int], layout: str) -> None:
        if len(self.fields) not in counts:
            raise self.error(f"expected `{layout}`, but found `{' '.join(self.fields):.100}`.")

    def value(self, at: int, *, may_be_infinite: bool = False) -> float:
        text = self.fields[at]
        try:
            value = float(text.upper().replace("D", "E"))  # Fortran writes 1.5D+3.
        except ValueError:
            value = math.nan
        if math.isnan(value) or "_" in text:
            raise self.error(f"{text!r:.60} stands where a number is due.")
        if abs(value) >= INFINITE and not may_be_infinite:
            raise self.error(f"{text!r:.60} counts as infinite, and a finite number is due here.")
        return value


@dataclass
class MpsSection:
    """A header, such as ROWS, and the lines below it."""

    header: Line
    lines: Iterator[Line]

    @property
    def name(self) -> str:
        return self.header.fields[0].upper()

    def expect_no_lines(self, due: str) -> None:
        for line in self.lines:
            raise line.error(f"{due} is due before this line, at the start of its own.")

    @property
    def options(self) -> list[str]:
        return [word.upper() for word in self.header.fields[1:]]


def parse(
    path: Path, reader: Callable[[Iterator[MpsSection]], Parsed], keywords: set[str]
) -> Parsed:
    """Fields are split at blanks. If that fails, fixed columns are tried: there names may have
    blanks in them."""
    content = read_unpacked(path)
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_LINES:
        raise InputError(f"{path} has more lines than the limit of {MAX_LINES:,}.")
    try:
        return reader(_sections(_lines(path, content, keywords, fixed=False)))
    except InputError as error:
        try:
            return reader(_sections(_lines(path, content, keywords, fixed=True)))
        except InputError:
            raise error from None


def _sections(lines: Iterator[tuple[Line, Line]]) -> Iterator[MpsSection]:
    """Lines are read as they are asked for, so a bad file is refused at its first bad line."""
    for header, pairs in groupby(lines, itemgetter(0)):
        yield MpsSection(header, (line for _, line in islice(pairs, 1, None)))


def _lines(
    path: Path, content: bytes, keywords: set[str], *, fixed: bool
) -> Iterator[tuple[Line, Line]]:
    """Each line after its section's header. A header is the first line of its own section."""
    header, margin = None, 0  # Some files are indented as a whole.
    for number, text in _texts(path, content):
        line = Line(path, number, text.split())
        word, indent = line.fields[0].upper(), len(text) - len(text.lstrip())
        is_at_margin = header is None or indent <= margin
        if word == "*" or (is_at_margin and word.startswith("*")):
            continue
        if word in ("ENDATA", "ENDDATA"):
            return
        if header is None or _is_header(line, header, keywords, is_at_margin):
            header, margin = line, indent
        elif fixed:
            line = line._replace(fields=_fixed_fields(text[min(margin, indent) :]))
        yield header, line
    if header is None:
        raise InputError(f"{path} is empty.")
    warn(f"{path} has no ENDATA line, so it may be cut short. It is read as it stands.")


def _is_header(line: Line, current: Line, keywords: set[str], is_at_margin: bool) -> bool:
    """Some writers do not indent their data, and a vector may well be called RHS."""
    word = line.fields[0].upper()
    if not is_at_margin:
        return word in keywords and " ".join(line.fields[1:2]).upper() in _HEADER_OPTIONS
    if word in ("RHS", "RANGES"):
        return len(line.fields) <= 2
    takes_one_word = current.fields[0].upper() in ("OBJSENSE", "OBJNAME", "PERIODS")
    return word in keywords or (len(line.fields) == 1 and not takes_one_word)


def _fixed_fields(text: str) -> list[str]:
    if any(text[at : at + 1].strip() for at in _FIXED_GAPS) or text[61:72].strip():
        raise InputError("not in fixed columns")
    return [field for start, end in _FIXED_FIELDS if (field := text[start:end].strip())] or [""]


def _texts(path: Path, content: bytes) -> Iterator[tuple[int, str]]:
    stream = io.TextIOWrapper(io.BytesIO(content), text_encoding(content), "replace")
    for number, text in enumerate(iter(lambda: stream.readline(MAX_LINE_LENGTH + 2), ""), 1):
        if len(text) > MAX_LINE_LENGTH + 1:
            raise InputError(
                f"{path}, line {number} is longer than the limit of {MAX_LINE_LENGTH:,} characters."
            )
        if text := text.rstrip("\x1a\0 \t\n").rstrip():  # DOS ends a file with Ctrl-Z.
            yield number, text


class Names:
    """Names by number. A name in another case is found too, if only one fits.

    `source` is the file that declares them.
    """

    def __init__(self, source: Path) -> None:
        self.source = source
        self.names: list[str] = []
        self.numbers: dict[str, int] = {}
        self._loose: dict[str, int | None] = {}

    def __len__(self) -> int:
        return len(self.names)

    def add(self, name: str) -> int:
        if name not in self.numbers:
            self.numbers[name] = len(self.names)
            self._loose[name.upper()] = None if name.upper() in self._loose else len(self.names)
            self.names.append(name)
        return self.numbers[name]

    def find(self, name: str) -> int | None:
        number = self.numbers.get(name)
        return self._loose.get(name.upper()) if number is None else number

    def need(self, line: Line, at: int, kind: str) -> int:
        number = self.find(line.fields[at])
        if number is None:
            where = "" if line.path == self.source else f" in {self.source}"
            raise line.error(f"there is no {kind} {line.fields[at]!r:.60}{where}.")
        return number
