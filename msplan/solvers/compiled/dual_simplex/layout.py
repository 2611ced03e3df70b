"""Lays a program out in a `Workspace`."""

from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.program import Part, Program
from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace, Workspace
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, allocate, padded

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
    scale[: columns + own_rows] = scales(program, own_row, lazy_columns)

    slots = np.arange(own_rows, rows)
    row = np.concatenate([own_row, np.arange(rows), np.repeat(slots, width)])
    column = np.concatenate(
        [program.matrix.indices, columns + np.arange(rows), np.tile(lazy_columns, len(slots))]
    )
    packs, pack_of = np.unique((row * variables + column) // SIMD_WIDTH, return_inverse=True)
    place = pack_of * SIMD_WIDTH + column % SIMD_WIDTH
    row_start = np.searchsorted(packs, np.arange(rows + 1) * (variables // SIMD_WIDTH))
    by_column = np.argsort(column * stride + row)
    own = len(own_row)
    reshaped = np.unique(column[program.varying.at("matrix")])
    reshaped = reshaped[reshaped >= program.incoming]

    work = Workspace(stride=stride, reshaped_count=len(reshaped))
    work.entries_vary = len(program.varying.at("matrix")) > 0
    memory = lay_out_data(
        work, program, lazy_columns, scale, place[: own + rows], SIMD_WIDTH * len(packs), stride
    )
    reals: dict[str, Floats | int] = {
        **dict.fromkeys(("pivot_row", "ratios"), variables),
        **dict.fromkeys(("weight", "pivot_column", "scratch", "inverse_row"), stride),
        "inverse": stride * stride,
    }
    indices: dict[str, Ints | int] = {
        "row_start": row_start,
        "pack_column": packs * SIMD_WIDTH % variables,
        "column_start": np.searchsorted(column[by_column], np.arange(variables + 1)),
        "column_row": row[by_column],
        "column_entry": place[by_column],
        "reshaped": reshaped,
        "lazy_offset": place[own + rows :][:width] - SIMD_WIDTH * row_start[own_rows],
        "flips": variables,
        **dict.fromkeys(("inverse_row_at", "slot_used"), stride),
    }
    return work, [*memory, allocate(work, np.float64, reals), allocate(work, np.int64, indices)]


def lay_out_data(
    work: SimplexWorkspace,
    program: Program,
    lazy_columns: Ints,
    scale: Floats,
    place: Ints,
    entries: int,
    positions: int,
) -> list[np.ndarray]:
    """Sets the fields that both kernels have. `scale` has a number for each variable.

    `place` says where among `entries` numbers each entry of the matrix goes, and then each slack's.
    """
    columns, own_rows, variables, matrix = program.columns, program.rows, len(scale), program.matrix
    row_scale = np.repeat(scale[columns : columns + own_rows], np.diff(matrix.indptr))
    entry_scale = scale[matrix.indices] / row_scale
    data = np.zeros(3 * variables + entries + 1)
    cost, lower, upper = data[: 3 * variables].reshape(3, -1)
    cost[:columns] = program.cost * scale[:columns]
    lower[: columns + own_rows] = np.append(program.lower, program.row_lower)
    upper[: columns + own_rows] = np.append(program.upper, program.row_upper)
    lower[: program.incoming] = upper[: program.incoming] = 0.0
    lower[lower <= -NO_BOUND], upper[upper >= NO_BOUND] = -np.inf, np.inf
    lower /= scale
    upper /= scale
    data[3 * variables + place[: matrix.nnz]] = matrix.data * entry_scale
    data[3 * variables + place[matrix.nnz :]] = -1.0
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

    work.incoming, work.columns, work.lazy_width = program.incoming, columns, len(lazy_columns)
    work.own_rows = work.rows = own_rows
    work.table_width, work.moving_count = varying.width, len(moving)
    work.matrix_varies = bool((matrix.indices[varying.at("matrix")] >= program.incoming).any())
    work.duals_vary = bool(work.matrix_varies or len(varying.at("cost")))
    reals: dict[str, Floats | int] = {
        "data": data,
        "scale": scale,
        "unit": np.minimum(1.0, 1 / scale),
        "dual_unit": np.minimum(1.0, scale),
        "outcome_scale": factors,
        **dict.fromkeys(("x", "reduced", "reduced_size", "move"), variables),
        **dict.fromkeys(("true_lower", "true_upper"), variables),
        **dict.fromkeys(("value", "floor", "ceiling", "duals"), positions),
        **dict.fromkeys(("lazy_point", "lazy_largest"), work.lazy_width),
        **dict.fromkeys(("lazy_error", "screen_point"), work.lazy_width),
    }
    indices: dict[str, Ints | int] = {
        "outcome_place": places,
        "moving": moving,
        "lazy_columns": lazy_columns,
        "position": variables,
        **dict.fromkeys(("basic", "slot_holds"), positions),
    }
    memory = [allocate(work, np.float64, reals), allocate(work, np.int64, indices)]
    work.cost, work.lower, work.upper, work.entries = (
        work.data + data.itemsize * variables * part for part in range(4)
    )
    work.constant = work.data + data.nbytes - data.itemsize
    return memory


def scales(program: Program, row: Ints, lazy_columns: Ints) -> Floats:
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
