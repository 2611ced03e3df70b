"""Lines of a grid file as fields that know where they came from."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from msplan.errors import InputError
from msplan.files import text_encoding
from msplan.validation import MAX_CELLS, read_bytes

LARGEST = 1e15
MOST_LINES = MAX_CELLS // 10


@dataclass(frozen=True)
class GridRecord:
    source: Path
    line: int
    fields: list[str]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.source}:{self.line}: {cause}")

    def text(self, at: int, what: str, default: str | None = None) -> str:
        if at < len(self.fields) and (field := self.fields[at].strip("'\" \t")):
            return field
        if default is None:
            raise self.error(f"{what} is missing; it should be field {at + 1}.")
        return default

    def number(
        self, at: int, what: str, default: float | None = None, *, endless: bool = False
    ) -> float:
        """`endless` admits an infinite limit."""
        field = self.text(at, what, None if default is None else "")
        if not field and default is not None:
            return default
        try:
            value = float(field.lower().replace("d", "e").replace("_", "?"))
        except ValueError:
            value = math.nan
        if endless and abs(value) > LARGEST:
            return math.copysign(math.inf, value)
        if not abs(value) <= LARGEST:
            raise self.error(f"{what} (field {at + 1}) must be a finite number, not {field!r:.40}.")
        return value

    def whole(self, at: int, what: str, default: int | None = None) -> int:
        value = self.number(at, what, default)
        if value % 1:
            raise self.error(f"{what} (field {at + 1}) must be a whole number, not {value:g}.")
        return int(value)


def read_lines(path: Path) -> list[str]:
    content = read_bytes(path)
    if content.count(b"\n") + content.count(b"\r") > 2 * MOST_LINES or (
        sum(map(content.count, (b",", b";", b"\t"))) > MAX_CELLS
    ):
        raise InputError(f"{path} has more than {MOST_LINES:,} lines or {MAX_CELLS:,} fields.")
    text = content.decode(text_encoding(content), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    return re.split(r"\r\n|\r|\n", text)
