"""Collects a stage's symbols while the user writes it."""

from array import array
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.model.forms import Forms, ShortForm
from msplan.model.sharing import SharedParts, array_key
from msplan.model.tape import Op, Tape

_Run = tuple[Op, int, int, Floats | float]  # Symbols in a row: operation, count, arity, exponent.
_CONSTANT: _Run = (Op.ONE, 1, 0, 0.0)


class Recorder:
    """A tape that is still growing."""

    __slots__ = ("_arguments", "_decided", "_depth", "_runs", "_shared", "draft", "size", "title")

    def __init__(self, title: str, shared: SharedParts, draft: Any) -> None:
        self.draft = draft  # For a function that declares variables of its own.
        self._shared = shared
        self.title = title
        self.size = 1
        self._runs: list[_Run] = [_CONSTANT]
        self._arguments: list[Forms | ShortForm] = []
        self._depth = array("i", [0])
        self._decided = bytearray(1)

    def copy_for(self, draft: Any) -> "Recorder":
        twin = copy(self)
        twin.draft, twin._runs, twin._arguments = draft, self._runs[:], self._arguments[:]
        twin._depth, twin._decided = self._depth[:], self._decided[:]
        return twin

    def add_inputs(self, op: Op, count: int) -> int:
        """The first of `count` new symbols."""
        return self._add(self._shared.same((op, count, 0, 0.0)), 0, op != Op.RANDOM)

    def apply(self, op: Op, arguments: Forms, arity: int, exponent: Floats | float = 0.0) -> Forms:
        """One new symbol for each run of `arity` rows."""
        self._arguments.append(arguments)
        depth = int(np.frombuffer(self._depth, np.intc)[arguments.symbols].max(initial=0)) + 1
        count = arguments.size // arity
        first = self._add((op, count, arity, exponent), depth, self.may_be_decided(arguments))
        return Forms.of_symbols(first, count)

    def apply_to_scalars(
        self, op: Op, arguments: list[ShortForm], exponent: Floats | float = 0.0
    ) -> ShortForm:
        """One new symbol."""
        self._arguments += arguments
        depth = max((self._depth[s] for form in arguments for s in form.symbols), default=0) + 1
        decided = any(map(self.may_be_decided, arguments))
        return ShortForm((self._add((op, 1, len(arguments), exponent), depth, decided),), (1.0,))

    def may_be_decided(self, forms: Forms | ShortForm) -> bool:
        """False only if the forms depend on nothing but randoms."""
        if isinstance(forms, ShortForm):
            return any(map(self._decided.__getitem__, forms.symbols))
        return bool(np.frombuffer(self._decided, bool)[forms.symbols].any())

    def tape(self, shared: SharedParts | None = None) -> Tape:
        shared = shared or SharedParts()
        arguments = shared.matrix(self._arguments, self.size)
        runs = self._runs
        if self._arguments:
            runs = [(*run[:3], array_key(run[3])) for run in runs]  # type: ignore[misc]
        key = (*runs, self._depth.tobytes())
        bare = shared.get(key, _symbol_arrays, self._runs, self._depth)
        return shared.get((key, id(arguments)), _tape, bare, arguments)

    def _add(self, run: _Run, depth: int, decided: bool) -> int:
        first, count = self.size, run[1]
        self._runs.append(run)
        self._depth += array("i", (depth,)) * count
        self._decided += (b"\1" if decided else b"\0") * count
        self.size += count
        return first


def _symbol_arrays(runs: list[_Run], depth: array) -> tuple[np.ndarray, ...]:
    ops, counts, arities = np.array([run[:3] for run in runs], np.int64).T
    exponents = np.concatenate([np.full(count, exponent, float) for _, count, _, exponent in runs])
    return np.repeat(ops, counts), np.repeat(arities, counts), np.array(depth, np.int64), exponents


def _tape(arrays: tuple[np.ndarray, ...], arguments: sparse.csr_array) -> Tape:
    ops, arity, depth, exponent = arrays
    return Tape(ops, arity, depth, exponent, arguments)
