"""The memory that Python and the sparse kernel share.

The program has the dense kernel's form. Positions in the basis are in the order of the LU factors'
pivots. An update retires one position and opens a new one at the end, as a new cut does.
"""

import ctypes

from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace
from msplan.solvers.compiled.jit.memory import Bytes, Indices, Reals, ShortIndices, Singles, shared


@shared
class Lists(ctypes.Structure):
    """Sparse rows or columns that may grow. List `i` is at `start[i]` and can reach `limit[i]`."""

    start: ShortIndices
    end: ShortIndices
    limit: ShortIndices
    index: ShortIndices
    value: Reals
    nearby: Indices  # In a factor: a bit for each index that is in the same run of 64 as `i`.
    used: int
    room: int
    overflowed: int


@shared
class Triplets(ctypes.Structure):
    """Entries of a matrix, in no order."""

    row: ShortIndices
    column: ShortIndices
    value: Reals
    count: int
    room: int


@shared
class Vector(ctypes.Structure):
    """The nonzeros of a vector."""

    index: ShortIndices
    value: Reals
    count: int


@shared
class Buckets(ctypes.Structure):
    """Rows or columns in a doubly linked ring for each count, whose head is at `heads + count`."""

    next: ShortIndices
    previous: ShortIndices
    count: ShortIndices
    heads: int


@shared
class Factors(ctypes.Structure):
    """The basis as L times U, each by rows and by columns, without their diagonals."""

    size: int  # Positions, with the retired ones.
    updates: int
    fresh_entries: int  # In L and U together, before any update.
    slacks: int  # The first positions, which went to the slacks that were basic at factorisation.
    past_slacks: ShortIndices  # For each column of U, where its entries in their rows end.
    l_rows: Lists
    l_columns: Lists
    u_rows: Lists
    u_columns: Lists
    reciprocal: Reals  # Of U's diagonal, and 0 at a retired position. L's diagonal is 1.
    row_position: ShortIndices
    position_row: ShortIndices  # Or -1 at a position that an update opened.

    # The right-hand side of the next solve, with the mark -1 at each nonzero. Solves clear both.
    work: Reals
    marks: Bytes

    # The elimination. Its columns are numbered in the order of their variables.
    active_columns: Lists
    active_rows: Lists  # Without values, and with eliminated columns left in.
    column_buckets: Buckets
    row_buckets: Buckets
    l_entries: Triplets
    u_entries: Triplets
    column_variable: ShortIndices
    column_position: ShortIndices
    multiplier: Reals
    last_seen_in: ShortIndices  # For each row, a column that has an entry in it.


@shared
class StoredBases(ctypes.Structure):
    """Optimal bases of earlier solves. Basis number `n` is in place `n % room`."""

    room: int
    cut_room: int  # In `cuts`, for each basis.
    outcomes: ShortIndices  # Or -1 in a place that was never written.
    states: Singles  # For each variable: its weight if basic, -1 at the upper bound, or 0.
    cuts: ShortIndices  # The count, and the rows of the pool that bind.
    prices: Reals  # The dual objective: a constant, and a rate for each moving variable.


@shared
class SparseWorkspace(SimplexWorkspace):
    """The sparse kernel's memory."""

    most_rows: int
    most_updates: int  # Between factorisations.
    factors: Factors

    # M by columns, without the cuts' coefficients, which are read from the pool.
    column_start: ShortIndices
    entry_row: ShortIndices
    entry_column: ShortIndices
    movable: Lists  # M by rows, with only the variables that are neither basic nor fixed.
    lazy_place: ShortIndices  # For each variable, its place among the lazy columns, or -1.
    lazy_scale: Reals
    lazy_sum: Reals
    cut_scale: Reals  # For each row, what its cut is multiplied by.

    weight: Reals  # For each basic variable, the squared norm of its row of the inverse.
    suspects: Bytes  # -1 for each position whose value may be out of bounds.
    row_sum: Reals
    row_sum_size: Reals

    # One pivot's vectors.
    halfway: Vector  # After the first triangular solve of a pair, if nothing needs it later.
    eta: Vector  # The same, for the inverse's row;
    spike: Vector  # and for the entering column.
    inverse_row: Vector
    pivot_row: Reals  # For each variable. It is zero outside the `packs`.
    packs: ShortIndices  # The first variable of each.
    pack_count: int
    pack_marks: Bytes
    pack_ratios: Reals
    pivot_column: Vector
    solution: Vector
    overlaps: Reals  # For each position: its row of the inverse times the pivot's. Else zeros.
    candidates: Vector
    ratios: Reals
    flips: Vector

    # It reads the `older_count` bases before number `older_end`, and those that it stored itself.
    bases: StoredBases
    older_end: int
    older_count: int
    own_first: int
    own_room: int
    own_count: int  # Stored so far, each over its own oldest.
    basis_in_use: int  # Its number, or -1.
    usual_pivots: int  # Of the recent solves that kept the basis in use.
    has_switched: int
    moving_lower: Reals
    moving_upper: Reals

    # Where a batch stands, so that it can pause.
    may_pause: int  # Not when other machine code is the caller.
    turn: int
    is_under_way: int
    is_cold: int
    is_factored: int
    is_priced: int
    rounds: int
    pivots_before: int  # The value of `pivots` when this attempt began.
    next_separation: int  # The value of `pivots` at which to look for a broken cut.
    stalled: int  # Pivots in a row that left the dual objective where it was.
    effort_left: int
    needs_room: int
    factorisations: int
