"""Workspaces for the many small programs that differ only in their numbers: laid out once, and
then copied."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats, Ints, changed
from msplan.lowering.program import Program, ProgramNumbers
from msplan.solvers.compiled.dual_simplex.layout import NO_BOUND, lay_out
from msplan.solvers.compiled.dual_simplex.workspace import Workspace
from msplan.solvers.compiled.jit.memory import ALIGNMENT, address_of, padded

_SMALL = 2000  # Columns and entries. Beyond that, laying out is little beside the solves.
_MOST_PROTOTYPES = 256
_WORD = 8
# The kernel never writes these arrays, so all copies point at the prototype's.
_READ_ONLY = (
    "row_start", "pack_column", "column_start", "column_row", "column_entry", "reshaped", "moving",
    "lazy_columns", "lazy_offset", "outcome_place", "outcome_scale", "scale",
)  # fmt: skip


class Prototype(NamedTuple):
    """A workspace and its arrays as one run of words, in which `pointers` count from the start.

    `sources` of a program's numbers side by side, times `factors`, belong in the words `places`.
    The read-only arrays stay in `memory`.
    """

    words: Ints
    pointers: Ints
    sources: Ints
    places: Ints
    factors: Floats
    memory: list[np.ndarray]


_prototypes: dict[tuple, Prototype] = {}


def workspace_for(program: Program, lazy_columns: Ints) -> tuple[Workspace, list[np.ndarray]]:
    """As `lay_out`."""
    if program.columns + len(program.matrix.data) > _SMALL:
        return lay_out(program, lazy_columns)
    words, memory = workspaces_for(program, ProgramNumbers.of([program]), lazy_columns)
    return Workspace.from_buffer(words.data), memory


def workspaces_for(
    program: Program, numbers: ProgramNumbers, lazy_columns: Ints
) -> tuple[Ints, list[np.ndarray]]:
    """A row of words for each program that is this one with other numbers: a `Workspace`, and then
    its arrays. Keep the rows, and the other memory that comes with them.

    Scales come from the numbers' exponents alone, so they never depend on which program came first.
    """
    matrix, positions = program.matrix, program.varying.positions
    arrays = matrix.indices, matrix.indptr, lazy_columns, *positions.values()
    structure = (program.incoming, *positions, *(array.tobytes() for array in arrays))
    sizes = np.concatenate([numbers.cost, numbers.entries], axis=1)
    sizes = np.ldexp(0.75 * (sizes != 0), np.frexp(sizes)[1])
    keys: dict[bytes, int] = {}
    kinds = [keys.setdefault(row.tobytes(), len(keys)) for row in sizes]
    prototypes = [_prototype_for(program, lazy_columns, structure, key) for key in keys]
    first = prototypes[0]  # They differ only in their words and factors.

    memory = np.empty(len(kinds) * len(first.words) + ALIGNMENT // _WORD, np.int64)
    address = address_of(memory)
    skipped = -address % ALIGNMENT
    words = memory[skipped // _WORD :][: len(kinds) * len(first.words)].reshape(len(kinds), -1)
    np.array([one.words for one in prototypes]).take(kinds, axis=0, out=words, mode="clip")
    words[:, first.pointers] += (
        address + skipped + words.strides[0] * np.arange(len(kinds))[:, None]
    )
    factors = np.array([one.factors for one in prototypes])[kinds]
    words.view(float)[:, first.places] = _side_by_side(numbers)[:, first.sources] * factors
    return words, [memory, *(array for one in prototypes for array in one.memory)]


def _side_by_side(n: ProgramNumbers) -> Floats:
    bounds = np.concatenate([n.lower, n.row_lower, n.upper, n.row_upper], axis=1)
    bounds[np.abs(bounds) >= NO_BOUND] *= np.inf
    return np.concatenate([bounds, n.cost, n.entries, n.constant[:, None]], axis=1)


def _prototype_for(
    program: Program, lazy_columns: Ints, structure: tuple, sizes: bytes
) -> Prototype:
    if (prototype := _prototypes.get((structure, sizes))) is None:
        if len(_prototypes) >= _MOST_PROTOTYPES:
            _prototypes.clear()
        cost, entries = np.split(np.frombuffer(sizes), [program.columns])
        like = replace(program, cost=cost, matrix=changed(program.matrix, data=entries))
        prototype = _prototypes[structure, sizes] = _prototype(like, lazy_columns)
    return prototype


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
    whole = Prototype(words, pointers, sources, places[sources], factors[sources], memory)
    return _without_read_only(whole, addresses)


def _without_read_only(whole: Prototype, addresses: Ints) -> Prototype:
    """`addresses` are the words of the workspace as it was laid out."""
    shared = np.array([getattr(Workspace, name).offset // _WORD for name in _READ_ONLY])
    own = np.setdiff1d(whole.pointers, shared)
    starts, own_starts = np.unique(whole.words[whole.pointers] // _WORD), whole.words[own] // _WORD
    # An array runs to the next one's start. The workspace itself comes before the first.
    lengths = np.diff(starts, prepend=0, append=len(whole.words))
    is_kept = np.append(True, np.isin(starts, own_starts)).repeat(lengths)
    moved_to, words = np.append(0, np.cumsum(is_kept)), whole.words[is_kept]
    words[own], words[shared] = _WORD * moved_to[own_starts], addresses[shared]
    return whole._replace(words=words, pointers=own, places=moved_to[whole.places])
