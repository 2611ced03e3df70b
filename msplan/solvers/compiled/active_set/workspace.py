"""The memory that Python and the compiled code share.

Pairs are numbered: the decisions, the program's rows, then slots that hold rows of the lazy pool.
"""

import ctypes

from msplan.solvers.compiled.jit.memory import Indices, Reals, shared

# Which of a pair is held: the dual at zero, or the primal at a bound or, having none, at zero.
LOOSE, LOWER, UPPER, PARKED = range(4)
SPARE_SLOTS = 8


@shared
class ActiveSetWorkspace(ctypes.Structure):
    incoming: int
    decisions: int
    first_slot: int
    pairs: int  # With the slots in use.
    stride: int  # Room for all pairs.
    squares: int

    # The squares' affine maps, the rows and the slots, as lines of one CSR matrix.
    line_start: Indices
    line_run: Indices  # So many of a line's first entries lie in consecutive columns.
    columns: Indices
    entries: Reals

    # An outcome's number k belongs at `data[outcome_place[k]]`.
    data: Reals  # Spans `entries` and the six below.
    cost: Reals
    constant: Reals
    offset: Reals
    weight: Reals
    lower: Reals  # Of each pair's primal.
    upper: Reals
    table: Reals
    table_rows: int
    table_width: int
    outcome_place: Indices
    shaping: Indices  # Which of an outcome's numbers the tableau depends on.
    shaping_count: int
    replaceable: Indices  # The squares that vary, if they are few and no row does.
    replaceable_count: int

    # The basis in use, and those kept for other outcomes.
    side: Indices
    slot_holds: Indices  # For each pair that is a slot, its number in the pool.
    age: int  # Pivots since the tableau was built.
    basis: int  # -1 before the first solve.
    basis_count: int
    stored_tableaus: Reals  # Row k has the dependents' rates of change in what pair k holds.
    stored_sides: Indices
    stored_holds: Indices
    stored_pairs: Indices
    stored_ages: Indices  # -1 for one not yet used.
    stored_shapes: Reals  # The shaping numbers that each was built for.

    # For each pair. A `whole_` vector starts with the incoming state and goes on as the next one.
    whole_primal: Reals
    primal: Reals
    whole_dual: Reals
    dual: Reals
    whole_dual_size: Reals
    dual_size: Reals
    whole_direction: Reals
    direction: Reals
    primal_size: Reals
    primal_tolerance: Reals
    dual_tolerance: Reals
    unit: Reals  # A typical size for the primal; the dual's is its inverse.
    wanted: Indices

    # For each pair's dependent quantity, but for `held`.
    held: Reals
    target: Reals  # Its value when everything held is where it should be.
    current: Reals  # Its value on the way there.
    low: Reals
    high: Reals
    tolerance: Reals
    dependent_unit: Reals
    noise: Reals  # One number: the rounding that the last Newton step may have brought, in units.

    lazy_width: int
    lazy_columns: Indices
    lazy_point: Reals
    pool_coefficients: Reals
    pool_intercepts: Reals
    pool_count: int
    cuts_a_round: int
    picked: Indices
    picked_excess: Reals

    pivots: int
    rebuilds: int
