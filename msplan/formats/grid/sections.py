"""The layout that `.raw` and `.rop` files share: sections of records, each ended by a 0."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from msplan.errors import InputError
from msplan.formats.grid.records import GridRecord, read_lines

_TOKEN = re.compile(r"'[^']*'|\"[^\"]*\"|[,/]|[^\s,/]+")


def fields_of(line: str) -> list[str]:
    """Commas separate, or else blanks. A slash starts a comment."""
    tokens = list(takewhile(lambda token: token != "/", _TOKEN.findall(line)))
    if "," not in tokens:
        return tokens
    fields: list[list[str]] = [[]]
    for token in tokens:
        if token == ",":
            fields.append([])
        else:
            fields[-1].append(token)
    return [" ".join(words) for words in fields]


class Sections:
    def __init__(self, path: Path, titles: int) -> None:
        """`titles` lines of free text follow the first line."""
        self.path = path
        lines = read_lines(path)
        self._count = len(lines)
        self._records = (
            GridRecord(path, number, fields)
            for number, line in enumerate(lines, 1)
            if not 1 < number <= 1 + titles and (fields := fields_of(line))
        )
        self._has_quit = False

    def next(self, what: str) -> GridRecord:
        if (record := next(self._records, None)) is None:
            raise InputError(f"{self.path}:{self._count}: The file ends within {what}.")
        return record

    def section(self, name: str) -> Iterator[GridRecord]:
        """A `Q` ends this section and all the rest."""
        while not self._has_quit:
            record = self.next(f"the {name} data, which must end with a line that holds 0")
            self._has_quit = record.fields[0].upper() == "Q"
            if record.fields[0] == "0" or self._has_quit:
                return
            yield record

    def skip(self, *names: str) -> list[GridRecord]:
        return [record for name in names for record in self.section(name)]
