"""Workspaces for the many small programs that differ only in their numbers: laid out once, and
then copied."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats, Ints, changed
from msplan.lowering.program import Program
from msplan.solvers.compiled.dual_simplex.layout import NO_BOUND, lay_out
from msplan.solvers.compiled.dual_simplex.workspace import Workspace
from msplan.solvers.compiled.jit.memory import ALIGNMENT, address_of, padded

_SMALL = 2000  # Columns and entries. Beyond that, laying out is little beside the solves.
_MOST_PROTOTYPES = 256
_WORD = 8


class Prototype(NamedTuple):
    """A workspace and its arrays as one run of words, in which pointers count from the start.

    `sources` of a program's `_numbers`, times `factors`, belong in the words `places`.
    """

    words: Ints
    pointers: Ints
    sources: Ints
    places: Ints
    factors: Floats


_prototypes: dict[tuple, Prototype] = {}


def workspace_for(program: Program, lazy_columns: Ints) -> tuple[Workspace, list[np.ndarray]]:
    """As `lay_out`. Its scales come from the numbers' exponents alone, so that they never depend on
    which like program came first."""
    matrix = program.matrix
    if program.columns + len(matrix.data) > _SMALL:
        return lay_out(program, lazy_columns)
    sizes = np.concatenate([program.cost, matrix.data])
    sizes = np.ldexp(0.75 * (sizes != 0), np.frexp(sizes)[1])
    arrays = sizes, matrix.indices, matrix.indptr, lazy_columns, *program.varying.positions.values()
    key = (program.incoming, *program.varying.positions, *(array.tobytes() for array in arrays))
    if (prototype := _prototypes.get(key)) is None:
        if len(_prototypes) >= _MOST_PROTOTYPES:
            _prototypes.clear()
        cost, entries = np.split(sizes, [program.columns])
        like = replace(program, cost=cost, matrix=changed(matrix, data=entries))
        prototype = _prototypes[key] = _prototype(like, lazy_columns)

    memory = np.empty(len(prototype.words) + ALIGNMENT // _WORD, np.int64)
    address = address_of(memory)
    words = memory[-address % ALIGNMENT // _WORD :][: len(prototype.words)]
    words[:] = prototype.words
    words[prototype.pointers] += address + -address % ALIGNMENT
    words.view(float)[prototype.places] = _numbers(program)[prototype.sources] * prototype.factors
    return Workspace.from_buffer(words.data), [memory]


def _numbers(program: Program) -> Floats:
    bounds = np.concatenate([program.lower, program.row_lower, program.upper, program.row_upper])
    bounds[np.abs(bounds) >= NO_BOUND] *= np.inf
    return np.concatenate([bounds, program.cost, program.matrix.data, [program.constant]])


def _prototype(program: Program, lazy_columns: Ints) -> Prototype:
    work, memory = lay_out(program, lazy_columns)
    addresses, line = np.frombuffer(bytes(work), np.int64).copy(), ALIGNMENT // _WORD
    pointers = np.array(
        [
            getattr(Workspace, name).offset // _WORD
            for name, kind in Workspace.__annotations__.items()
            if kind is not int and getattr(work, name)
        ]
    )
    words = np.zeros(padded(len(addresses), line), np.int64)
    words[: len(addresses)] = addresses
    for array in memory:
        skipped = -array.ctypes.data % ALIGNMENT
        offsets = addresses[pointers] - array.ctypes.data - skipped
        is_inside = (offsets >= 0) & (offsets <= array.nbytes - ALIGNMENT)
        words[pointers[is_inside]] = _WORD * len(words) + offsets[is_inside]
        words = np.append(words, array.view(np.int64)[skipped // _WORD :][: len(array) - line])

    def start(name: str) -> int:
        return int(words[getattr(Workspace, name).offset // _WORD]) // _WORD

    columns, matrix = program.columns, program.matrix
    variables = np.arange(columns + program.rows)
    scale = words.view(float)[start("scale") + variables]
    rows = np.repeat(np.arange(program.rows), np.diff(matrix.indptr))
    column_start = words[start("column_start") :][: columns + 1]
    column_row = words[start("column_row") :][: column_start[-1]]
    keys = np.repeat(np.arange(columns), np.diff(column_start)) * work.stride + column_row
    found = np.searchsorted(keys, matrix.indices * work.stride + rows)
    places = np.concatenate(
        [
            start("lower") + variables,
            start("upper") + variables,
            start("cost") + variables[:columns],
            start("entries") + words[start("column_entry") + found],
            [start("constant")],
        ]
    )
    entry_scale = scale[matrix.indices] / scale[columns + rows]
    factors = np.concatenate([1 / scale, 1 / scale, scale[:columns], entry_scale, [1.0]])
    is_state = np.tile(variables < program.incoming, 2)  # Each solve writes its bounds.
    sources = np.setdiff1d(np.arange(len(places)), np.flatnonzero(is_state))
    return Prototype(words, pointers, sources, places[sources], factors[sources])
