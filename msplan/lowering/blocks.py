"""A quadratic stage as many small blocks, which a few squares and equalities couple.

A block is one asset of a portfolio, or one store of a fleet: an element of the incoming state at
most, and the decisions that short squares and short equalities tie to it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.program import Part, Program

_LONGEST_LOCAL = 8  # Entries of a line within a block. A longer line couples blocks.
_LARGEST_BLOCK = 24  # Columns, squares or equalities: every block is padded to the largest.


class Placement(NamedTuple):
    """Some lines, and their entries, with where each belongs in a flattened array of `shape`."""

    lines: Ints
    line_places: Ints
    entries: Ints
    entry_places: Ints
    shape: tuple[int, int, int]  # Blocks, lines of a block, columns of a block.

    def matrices(self, entries: Floats) -> Floats:
        """As [outcome, block, line, column], with one outcome if they are all alike."""
        return _scattered(entries[:, self.entries], self.entry_places, self.shape)

    def constants(self, constants: Floats) -> Floats:
        return _scattered(constants[:, self.lines], self.line_places, (*self.shape[:2], 1))


def _scattered(values: Floats, places: Ints, shape: tuple[int, int, int]) -> Floats:
    if (values == values[0]).all():
        values = values[:1]
    found = np.zeros((len(values), shape[0] * shape[1] * shape[2]))
    found[:, places] = values
    return found.reshape(len(values), *shape)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Where a program's numbers belong. Like stages share one.

    A line is an affine form: each square's, then each equality's, then each fixed column's. Block
    `i` has the state's element `i` as its column 0, or else nothing there. `places` has each
    column's position among the padded blocks' columns. The lines that couple are `coupling`, as
    though each block had them all.
    """

    rows: Ints
    fixed: Ints
    row_entries: Ints
    line_of_entry: Ints
    places: Ints
    squares: Placement
    equalities: Placement
    coupling: Placement

    def lines(self, program: Program, table: Floats) -> tuple[Floats, Floats]:
        """By outcome, the entries and constants of the lines, with the squares' weights inside."""
        roots = np.sqrt(by_outcome(program, table, "weight"))
        factor = by_outcome(program, table, "factor")
        entries = [
            factor * roots[:, self.line_of_entry[: factor.shape[1]]],
            by_outcome(program, table, "matrix")[:, self.row_entries],
            np.ones((len(table), len(self.fixed))),
        ]
        constants = [
            by_outcome(program, table, "offset") * roots,
            -by_outcome(program, table, "row_lower")[:, self.rows],
            -by_outcome(program, table, "lower")[:, self.fixed],
        ]
        return np.hstack(entries), np.hstack(constants)

    def spread(self, values: Floats, columns: Ints | slice = slice(None)) -> Floats:
        """[..., column] as [..., block, column of the block]."""
        count, _, width = self.squares.shape
        found = np.zeros((*values.shape[:-1], count * width))
        found[..., self.places[columns]] = values
        return found.reshape(*values.shape[:-1], count, width)


def by_outcome(program: Program, table: Floats, part: Part) -> Floats:
    """A part's numbers as [outcome, position]."""
    own = getattr(program, part)
    values = np.empty((len(table), np.size(own)))
    values[:] = own.data if part in ("factor", "matrix") else own
    values[:, program.varying.at(part)] = table[:, program.varying.span(part)]
    return values


def find_blocks(program: Program, equalities: Bools, moving: Bools) -> Blocks | None:
    """None if short lines chain many columns together, or two elements of the state."""
    if not program.columns:
        return None
    factor, matrix, states = program.factor, program.matrix, program.incoming
    rows, fixed = np.flatnonzero(equalities), np.flatnonzero(~moving)
    row_lengths = np.diff(matrix.indptr)
    row_entries = np.flatnonzero(np.repeat(equalities, row_lengths))
    lengths = np.concatenate([np.diff(factor.indptr), row_lengths[rows], np.ones_like(fixed)])
    columns = np.concatenate([factor.indices, matrix.indices[row_entries], fixed])
    line = np.repeat(np.arange(len(lengths)), lengths)
    states_read = np.bincount(line[columns < states], minlength=len(lengths))
    is_local = (lengths > 0) & (lengths <= _LONGEST_LOCAL) & (states_read <= 1)

    first = np.append(columns, 0)[np.cumsum(lengths) - lengths]
    leader = _components(program.columns, first[line[is_local[line]]], columns[is_local[line]])
    if leader is None or (leader[:states] != np.arange(states)).any():
        return None
    block = np.unique(leader, return_inverse=True)[1]
    slot = _numbered_within(block) + (block >= states)
    count, width = int(block.max()) + 1, int(slot.max()) + 1

    def placed(lines: Ints, numbers: Ints) -> Placement:
        height, number_of = int(numbers.max(initial=-1)) + 1, np.full(len(lengths), -1)
        number_of[lines] = numbers
        entries = np.flatnonzero(number_of[line] >= 0)
        at = columns[entries]
        places = (block[at] * height + number_of[line[entries]]) * width + slot[at]
        owners = block[first[lines]] * height + numbers
        return Placement(lines, owners, entries, places, (count, height, width))

    is_square = np.arange(len(lengths)) < len(program.weight)
    squares, ties = (
        placed(lines, _numbered_within(block[first[lines]]))
        for lines in (np.flatnonzero(is_local & is_square), np.flatnonzero(is_local & ~is_square))
    )
    if max(width, squares.shape[1], ties.shape[1]) > _LARGEST_BLOCK:
        return None
    long = np.flatnonzero(~is_local)
    coupling = placed(long, np.arange(len(long)))
    return Blocks(rows, fixed, row_entries, line, block * width + slot, squares, ties, coupling)


def _components(count: int, one: Ints, other: Ints) -> Ints | None:
    """For each vertex of the graph with these edges, the first vertex that it is connected to.

    None as soon as it shows that some component is too large for a block.
    """
    leader = np.arange(count)
    for _ in range(_LARGEST_BLOCK):
        if (leader[one] == leader[other]).all():
            return leader
        np.minimum.at(leader, one, leader[other])
        np.minimum.at(leader, other, leader[one])
    return None


def _numbered_within(groups: Ints) -> Ints:
    """0, 1, 2, ... among the members of each group, in their order."""
    order, numbers = np.argsort(groups, kind="stable"), np.empty_like(groups)
    numbers[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return numbers
