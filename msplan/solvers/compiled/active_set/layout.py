"""Lays a program out in a `ActiveSetWorkspace`."""

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints, changed
from msplan.lowering.program import Part, Program
from msplan.solvers.compiled.active_set.workspace import SPARE_SLOTS, ActiveSetWorkspace
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, allocate, padded
from msplan.solvers.verification import entry_places

TABLEAU_BYTES = 40_000_000
MOST_BASES = 128
WORD = 8


def lay_out(program: Program, lazy_columns: Ints) -> tuple[ActiveSetWorkspace, list[np.ndarray]]:
    """The workspace, and the arrays behind it, which must be kept for as long as it is."""
    first, width = program.incoming, len(lazy_columns)
    used = np.zeros(program.columns, bool)
    used[program.matrix.indices] = used[program.factor.indices] = True
    # A column that only the pool mentions is a cost-to-go, and needs a cut of its own.
    cuts_a_round = 3 + int(np.count_nonzero(~used[lazy_columns]))
    first_slot = program.columns - first + program.rows
    stride = padded(first_slot + (width + cuts_a_round + SPARE_SLOTS if width else 0))
    slots = stride - first_slot

    (factor, factor_places), (matrix, matrix_places) = map(
        _sorted, (program.factor, program.matrix)
    )
    lengths = [[0], np.diff(factor.indptr), np.diff(matrix.indptr), np.full(slots, width)]
    line_start = np.cumsum(np.concatenate(lengths))
    columns = np.concatenate([factor.indices, matrix.indices, np.tile(lazy_columns, slots)])
    parts = {
        "factor": factor.data,
        "matrix": np.append(matrix.data, np.zeros(slots * width)),
        "cost": program.cost,
        "constant": np.array([program.constant]),
        "offset": program.offset,
        "weight": program.weight,
        "lower": program.lower,
        "row_lower": np.append(program.row_lower, np.zeros(slots)),
        "upper": program.upper,
        "row_upper": np.append(program.row_upper, np.full(slots, np.inf)),
    }
    ends = np.cumsum([len(part) for part in parts.values()]).tolist()
    starts = dict(zip(parts, [0, *ends], strict=False))
    varying, moved = program.varying, {"factor": factor_places, "matrix": matrix_places}
    places, shapes = np.zeros(varying.width, np.int64), np.zeros(varying.width, bool)
    for part, at in varying.positions.items():
        places[varying.span(part)] = starts[part] + (moved[part][at] if part in moved else at)
        shapes[varying.span(part)] = (
            _on_decisions(program, part) if part in moved else part == "weight"
        )

    replaceable = _replaceable(program)
    work = ActiveSetWorkspace(
        incoming=first,
        decisions=program.columns - first,
        first_slot=first_slot,
        stride=stride,
        squares=len(program.weight),
        table_width=varying.width,
        shaping_count=np.count_nonzero(shapes),
        replaceable_count=len(replaceable),
        basis=-1,
        lazy_width=width,
        cuts_a_round=cuts_a_round,
    )
    whole = ("primal", "dual", "dual_size", "direction")
    reals: dict[str, Floats | int] = {
        "data": np.concatenate(list(parts.values())),
        **{f"whole_{name}": first + stride for name in whole},
        **dict.fromkeys(("primal_size", "primal_tolerance", "dual_tolerance", "held"), stride),
        **dict.fromkeys(("target", "current", "low", "high", "tolerance"), stride),
        "dependent_unit": stride,
        "noise": 1,
        "lazy_point": width,
        "picked_excess": cuts_a_round,
    }
    indices: dict[str, Ints | int] = {
        "line_start": line_start,
        "line_run": _runs(line_start, columns),
        "columns": columns,
        "outcome_place": places,
        "replaceable": replaceable,
        "shaping": np.flatnonzero(shapes),
        **dict.fromkeys(("side", "wanted", "slot_holds"), stride),
        "lazy_columns": lazy_columns,
        "picked": cuts_a_round,
    }
    memory = [allocate(work, np.float64, reals), allocate(work, np.int64, indices)]
    for name in whole:
        setattr(work, name, getattr(work, f"whole_{name}") + WORD * first)
    for name in ("cost", "constant", "offset", "weight"):
        setattr(work, name, work.data + WORD * starts[name])
    work.entries = work.data
    work.lower, work.upper = (
        work.data + WORD * (starts[end] + first) for end in ("lower", "upper")
    )
    return work, memory


def store_bases(work: ActiveSetWorkspace, outcomes: int) -> list[np.ndarray]:
    """Where outcomes change the tableau each keeps its own, as far as the memory budget goes."""
    # Most slots stay empty, and memory that is never touched costs nothing.
    affordable = TABLEAU_BYTES // (WORD * (work.first_slot + 2 * SPARE_SLOTS) ** 2)
    count = max(1, min(outcomes, MOST_BASES, affordable)) if work.shaping_count else 1
    work.basis_count = count
    reals = {"stored_tableaus": count * work.stride**2, "stored_shapes": count * work.shaping_count}
    indices = {
        **dict.fromkeys(("stored_sides", "stored_holds"), count * work.stride),
        "stored_pairs": count,
        "stored_ages": np.full(count, -1),
    }
    return [allocate(work, np.float64, reals), allocate(work, np.int64, indices)]


def _on_decisions(program: Program, part: Part) -> Bools:
    """For each varying entry of a matrix. One on the incoming state leaves the tableau as it is."""
    return getattr(program, part).indices[program.varying.at(part)] >= program.incoming


def _replaceable(program: Program) -> Ints:
    """Replacing a square costs about four pivots, and a rebuild one for each decision."""
    varying = program.varying
    entries = varying.at("factor")[_on_decisions(program, "factor")]
    squares = np.union1d(entry_places(program.factor, entries)[0], varying.at("weight"))
    is_quicker = 4 * len(squares) <= program.columns - program.incoming
    return squares if is_quicker and not _on_decisions(program, "matrix").any() else squares[:0]


def _sorted(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Ints]:
    """The matrix with each row in column order, and where each of its entries went."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    order = np.argsort(rows * matrix.shape[1] + matrix.indices, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return changed(matrix, data=matrix.data[order], indices=matrix.indices[order]), places


def _runs(pointers: Ints, columns: Ints) -> Ints:
    breaks = np.append(np.flatnonzero(np.diff(columns) != 1) + 1, [len(columns), len(columns) + 1])
    next_break = breaks[np.searchsorted(breaks, pointers[:-1], side="right")]
    runs = np.minimum(next_break, pointers[1:]) - pointers[:-1]
    return runs - runs % SIMD_WIDTH
