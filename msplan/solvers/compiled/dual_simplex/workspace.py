"""The memory that Python and the compiled code share.

The kernel minimises `cost @ x` with `M @ x = 0` and `lower <= x <= upper`. The variables are the
program's columns and then a slack for each row. The rows are the program's, and then slots that
hold lazy rows. All scales are powers of two, so these are the program's own numbers, exactly.
"""

import ctypes

from msplan.solvers.compiled.jit.memory import Indices, Reals, Singles, shared


@shared
class SimplexWorkspace(ctypes.Structure):
    """What the dense and the sparse kernel both keep, and their shared functions work on."""

    incoming: int
    columns: int
    own_rows: int
    rows: int  # With the slots in use.

    # An outcome's number k, times `outcome_scale[k]`, belongs at `data[outcome_place[k]]`.
    data: Reals  # Spans `cost`, `lower`, `upper`, `entries` and `constant`.
    entries: Reals  # Of M, in each kernel's own order.
    constant: Reals
    table: Reals
    table_rows: int
    table_width: int
    outcome_place: Indices
    outcome_scale: Reals
    moving: Indices  # Variables whose bounds change from solve to solve.
    moving_count: int
    matrix_varies: int  # Other than in the incoming state's columns.
    duals_vary: int

    # For each variable.
    cost: Reals
    lower: Reals
    upper: Reals
    true_lower: Reals  # The true bounds, during phase one.
    true_upper: Reals
    scale: Reals  # The program's value is `scale * x`.
    unit: Reals  # What absolute tolerances on x are multiples of.
    dual_unit: Reals
    x: Reals
    reduced: Reals
    reduced_size: Reals
    move: Reals  # +1 at the lower bound, -1 at the upper, 0 if basic or fixed.
    position: Indices  # In the basis, or -1.

    # For each position in the basis.
    basic: Indices
    value: Reals
    floor: Reals  # The bounds, widened by the tolerance.
    ceiling: Reals

    duals: Reals  # For each row.

    # The lazy rows, in the program's units.
    lazy_width: int
    lazy_columns: Indices
    lazy_point: Reals
    lazy_largest: Reals  # Coefficient, for each lazy column.
    lazy_error: Reals  # The same, times the number of roundings in the coefficient's row.
    pool_coefficients: Reals
    pool_intercepts: Reals
    pool_count: int
    slot_holds: Indices  # For each row, its number in the pool.

    # The pool again, in single precision and by blocks.
    screen: Singles
    screen_count: int
    screen_point: Singles
    screen_place: Indices  # For each row of the pool, its block and lane;
    screen_rows: Indices  # and the other way round.
    summaries: Singles
    block_bounds: Singles
    block_size: Indices
    blocks: int

    started: int
    in_phase_one: int
    has_free_nonbasic: int
    pivots: int
    blocks_read: int


@shared
class Workspace(SimplexWorkspace):
    """The dense kernel's memory."""

    stride: int  # Room for all rows and slots.

    # M by rows, as packs of neighbouring columns; and by columns, as places in `entries`.
    row_start: Indices
    pack_column: Indices
    column_start: Indices
    column_row: Indices
    column_entry: Indices

    reshaped: Indices  # Variables whose column changes from solve to solve.
    reshaped_count: int

    # For each variable.
    pivot_row: Reals
    ratios: Reals
    flips: Indices

    # For each position in the basis.
    weight: Reals  # Squared norms of the inverse's rows.
    pivot_column: Reals
    scratch: Reals
    inverse: Reals  # By columns.

    # For each row.
    inverse_row: Reals  # The nonzeros of one row of the inverse,
    inverse_row_at: Indices  # and where they are.
    inverse_row_count: int

    lazy_offset: Indices  # Of each lazy column within a slot's entries.
    slot_used: Indices  # For each row, `pivots` when it was filled.

    pivots_at_inversion: int
    inversions: int
    pivots_at_pricing: int  # Until the next pivot, the reduced costs are still fresh ones,
    entries_vary: int  # unless an outcome changes the matrix.
