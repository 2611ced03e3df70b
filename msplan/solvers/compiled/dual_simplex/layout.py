"""Lays a program out in a `Workspace`."""

from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.program import Part, Program
from msplan.solvers.compiled.dual_simplex.workspace import Workspace
from msplan.solvers.compiled.jit.memory import PACK, allocate, padded

NO_BOUND = 1e20  # As in HiGHS.


def lay_out(program: Program, lazy_columns: Ints) -> tuple[Workspace, list[np.ndarray]]:
    """The workspace, and the arrays behind it, which must be kept for as long as it is."""
    columns, own_rows, width = program.columns, program.rows, len(lazy_columns)
    # No more lazy rows can bind than they have columns, so one slot is always to spare.
    rows = own_rows + (width + 1 if width else 0)
    stride = padded(max(rows, 1))
    variables = padded(columns + stride)

    own_row = np.repeat(np.arange(own_rows), np.diff(program.matrix.indptr))
    scale = np.ones(variables)
    scale[: columns + own_rows] = _scales(program, own_row, lazy_columns)
    entry_scale = scale[program.matrix.indices] / scale[columns + own_row]

    slots = np.arange(own_rows, rows)
    row = np.concatenate([own_row, np.arange(rows), np.repeat(slots, width)])
    column = np.concatenate(
        [program.matrix.indices, columns + np.arange(rows), np.tile(lazy_columns, len(slots))]
    )
    packs, pack_of = np.unique((row * variables + column) // PACK, return_inverse=True)
    place = pack_of * PACK + column % PACK
    row_start = np.searchsorted(packs, np.arange(rows + 1) * (variables // PACK))
    by_column = np.argsort(column * stride + row)
    own = len(own_row)

    data = np.zeros(3 * variables + PACK * len(packs) + 1)
    cost, lower, upper = data[: 3 * variables].reshape(3, -1)
    cost[:columns] = program.cost * scale[:columns]
    lower[: columns + own_rows] = np.append(program.lower, program.row_lower)
    upper[: columns + own_rows] = np.append(program.upper, program.row_upper)
    lower[: program.incoming] = upper[: program.incoming] = 0.0
    lower[lower <= -NO_BOUND], upper[upper >= NO_BOUND] = -np.inf, np.inf
    lower /= scale
    upper /= scale
    data[3 * variables + place[:own]] = program.matrix.data * entry_scale
    data[3 * variables + place[own : own + rows]] = -1.0
    data[-1] = program.constant

    def destination(part: Part, at: Ints) -> tuple[Ints, Floats]:
        if part == "matrix":
            return 3 * variables + place[at], entry_scale[at]
        if part == "cost":
            return at, scale[at]
        if part == "constant":
            return at + len(data) - 1, np.ones(1)
        variable = at + columns * part.startswith("row")
        return variable + variables * (1 + part.endswith("upper")), 1 / scale[variable]

    varying = program.varying
    places, factors = np.zeros(varying.width, np.int64), np.zeros(varying.width)
    for part, at in varying.positions.items():
        places[varying.span(part)], factors[varying.span(part)] = destination(part, at)
    bounds = places[(places >= variables) & (places < 3 * variables)] % variables
    moving = np.unique(bounds[bounds >= program.incoming])
    reshaped = np.unique(column[varying.at("matrix")])
    reshaped = reshaped[reshaped >= program.incoming]

    work = Workspace(
        incoming=program.incoming,
        columns=columns,
        own_rows=own_rows,
        rows=own_rows,
        stride=stride,
        table_width=varying.width,
        moving_count=len(moving),
        reshaped_count=len(reshaped),
        duals_vary=bool(len(reshaped) or len(varying.at("cost"))),
        lazy_width=width,
    )
    reals: dict[str, Floats | int] = {
        "data": data,
        "scale": scale,
        "unit": np.minimum(1.0, 1 / scale),
        "dual_unit": np.minimum(1.0, scale),
        "outcome_scale": factors,
        **dict.fromkeys(("x", "reduced", "reduced_size", "move", "pivot_row"), variables),
        **dict.fromkeys(("ratios", "true_lower", "true_upper"), variables),
        **dict.fromkeys(("value", "floor", "ceiling", "weight", "pivot_column"), stride),
        **dict.fromkeys(("scratch", "duals", "inverse_row"), stride),
        **dict.fromkeys(("lazy_point", "lazy_largest", "lazy_error", "screen_point"), width),
        "inverse": stride * stride,
    }
    indices: dict[str, Ints | int] = {
        "row_start": row_start,
        "pack_column": packs * PACK % variables,
        "column_start": np.searchsorted(column[by_column], np.arange(variables + 1)),
        "column_row": row[by_column],
        "column_entry": place[by_column],
        "outcome_place": places,
        "moving": moving,
        "reshaped": reshaped,
        "lazy_columns": lazy_columns,
        "lazy_offset": place[own + rows :][:width] - PACK * row_start[own_rows],
        **dict.fromkeys(("position", "flips"), variables),
        **dict.fromkeys(("basic", "inverse_row_at", "slot_holds", "slot_used"), stride),
    }
    memory = [allocate(work, np.float64, reals), allocate(work, np.int64, indices)]
    work.cost, work.lower, work.upper, work.entries = (
        work.data + data.itemsize * variables * part for part in range(4)
    )
    work.constant = work.data + data.nbytes - data.itemsize
    return work, memory


def _scales(program: Program, row: Ints, lazy_columns: Ints) -> Floats:
    """Powers of two for the columns and the slacks, that bring the matrix's entries near 1."""
    sizes, column = np.abs(program.matrix.data), program.matrix.indices
    counted = (sizes > 1e-12) & (sizes < np.inf) & (column >= program.incoming)
    logs, row, column = np.log2(sizes[counted]), row[counted], column[counted]
    in_row = np.maximum(np.bincount(row, minlength=program.rows), 1)
    in_column = np.bincount(column, minlength=program.columns)
    of_row: Any = np.zeros(program.rows)
    of_column: Any = np.zeros(program.columns)
    for _ in range(4 if logs.any() else 0):
        of_row = np.bincount(row, logs + of_column[column], program.rows) / in_row
        of_column = np.bincount(column, of_row[row] - logs, program.columns)
        of_column /= np.maximum(in_column, 1)

    # A cost-to-go is in no row of the program. Measure it in units of a typical cost.
    costs = np.abs(program.cost) * np.exp2(of_column)
    costs = costs[(costs > 0) & (costs < np.inf) & (in_column > 0)]
    if len(costs):
        unused = lazy_columns[in_column[lazy_columns] == 0]
        of_column[unused[program.cost[unused] != 0]] = np.log2(costs).mean()
    return np.exp2(np.append(of_column, of_row).round())
