"""What a simulation saw at each stage, kept on disk once it outgrows a small allowance."""

import tempfile
import weakref
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.core.decision_rule import Decisions
from msplan.errors import InputError
from msplan.model.definition import StageDefinition
from msplan.simulation.subject import Subject

_MEMORY_BYTES = 64 * 2**20


class Quantity(NamedTuple):
    """A named array that is recorded, in these lines of a record."""

    kind: str
    name: str
    labels: list[str]
    lines: slice


def quantities(stage: StageDefinition, sign: int) -> list[Quantity]:
    blocks = [("state" if block.is_state else "variable", block) for block in stage.variables]
    named = [
        *((kind, block.name, block.labels) for kind, block in blocks),
        *(("random", block.name, block.labels) for block in stage.randoms),
        *(("observed", block.name, block.labels) for block in stage.observations),
        *(("dual", block.name, block.labels) for block in stage.constraints if block.name),
        ("objective", "cost" if sign > 0 else "profit", [""]),
    ]
    ends = np.cumsum([0, *(len(labels) for _, _, labels in named)]).tolist()
    return [Quantity(*entry, slice(*ends[at : at + 2])) for at, entry in enumerate(named)]


def recorded_values(stage: StageDefinition, sign: int, decisions: Decisions) -> Floats:
    """[line, solve], in the order of `quantities`."""
    symbols, first = decisions.symbols, 0
    parts = [symbols[block.span] for block in (*stage.variables, *stage.randoms)]
    parts += [stage.rows[block.span] @ symbols for block in stage.observations]
    for block in stage.constraints:
        if block.name:
            parts.append(sign * decisions.duals[:, first : first + block.size].T)
        first += block.size
    return np.concatenate([*parts, sign * decisions.cost[None]])


class StepRecord(NamedTuple):
    """One node's solves at stage `t`. Path `paths[i]` has the column `rows[i]` of `values`."""

    t: int
    node: int
    paths: Ints
    rows: Ints
    values: Floats


@dataclass(frozen=True, slots=True)
class Entry:
    """Where a record is: `place` is the record while that is in memory, or its start on disk."""

    t: int
    node: int
    paths: int
    solves: int
    place: StepRecord | int


class Records:
    """What a simulation of `subject` saw. `names` are those of the paths of a table."""

    def __init__(self, subject: Subject, names: pd.Index | None) -> None:
        self.subject, self.names = subject, names
        self.definition = subject.trained.definition
        self._quantities: dict[Hashable, list[Quantity]] = {}
        self.entries: list[Entry] = []
        self._allowance = _MEMORY_BYTES
        self._end = 0

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def quantities(self, node: int) -> list[Quantity]:
        """Nodes that record the same things get the same list."""
        stage = self.definition.stages[node]
        randoms = tuple((block.name, block.shape, block.axes) for block in stage.randoms)
        key = stage.variables, randoms, stage.observations, stage.constraints
        if key not in self._quantities:
            self._quantities[key] = quantities(stage, self.definition.sign)
        return self._quantities[key]

    def unit(self, kind: str, name: str) -> str:
        """Empty if the model gives none. A row has no unit, so nor has its dual."""
        if kind == "objective":
            return self.definition.currency or ""
        return "" if kind == "dual" else self.definition.unit_names.get(name, "")

    def add(self, record: StepRecord) -> None:
        t, node, paths, rows, values = record
        self._allowance -= paths.nbytes + rows.nbytes + values.nbytes
        place = record if self._allowance >= 0 else self._write(record)
        self.entries.append(Entry(t, node, len(paths), values.shape[1], place))

    def _write(self, record: StepRecord) -> int:
        start = self._end
        try:
            self._file.seek(start)
            for array, kind in zip(record[2:], (np.int64, np.int64, np.float64), strict=True):
                self._end += self._file.write(np.ascontiguousarray(array, kind).data)
        except OSError as error:
            raise InputError(
                f"The simulation's table does not fit in {tempfile.gettempdir()}: "
                f"{error.strerror}. Free space, point TMPDIR at a larger disk, or use fewer paths."
            ) from None
        return start

    def read(self, entry: Entry, lines: slice) -> tuple[Ints, Floats]:
        """The paths, and these lines of their values as [line, path]."""
        if isinstance(entry.place, StepRecord):
            return entry.place.paths, entry.place.values[lines][:, entry.place.rows]
        self._file.seek(entry.place)
        paths, rows = np.frombuffer(self._file.read(16 * entry.paths), np.int64).reshape(2, -1)
        self._file.seek(8 * lines.start * entry.solves, 1)
        values = np.frombuffer(self._file.read(8 * (lines.stop - lines.start) * entry.solves))
        return paths, values.reshape(-1, entry.solves)[:, rows]

    def by_stage(self) -> Iterator[tuple[int, list[Entry]]]:
        grouped: dict[int, list[Entry]] = {}
        for entry in self.entries:
            grouped.setdefault(entry.t, []).append(entry)
        return iter(sorted(grouped.items()))
