"""Lays a program out in a `SparseWorkspace`."""

import ctypes
from typing import Any

import numpy as np

from msplan.arrays import Ints
from msplan.lowering.program import Program
from msplan.solvers.compiled.dual_simplex.layout import lay_out_data, scales
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, allocate, padded
from msplan.solvers.compiled.sparse_simplex.workspace import (
    Buckets,
    Factors,
    Lists,
    SparseWorkspace,
    Triplets,
    Vector,
)

# Between factorisations. Those cost more as rows grow, and an update slows only the solves near it.
FEWEST_UPDATES, ROWS_AN_UPDATE = 100, 25
IDLE_CUTS = 64  # That may be rows at once. Each factorisation releases them.


def lay_out(program: Program, lazy_columns: Ints) -> tuple[SparseWorkspace, list[Any]]:
    """The workspace, and the objects behind it, which must be kept for as long as it is."""
    columns, own_rows, width = program.columns, program.rows, len(lazy_columns)
    # No more lazy rows can bind than they have columns.
    rows = own_rows + width + IDLE_CUTS
    variables, positions = padded(columns + rows) + 2 * SIMD_WIDTH, _positions(rows)
    own_row = np.repeat(np.arange(own_rows), np.diff(program.matrix.indptr))
    scale = np.ones(variables)
    scale[: columns + own_rows] = scales(program, own_row, lazy_columns)

    row = np.append(own_row, np.arange(rows))
    column = np.append(program.matrix.indices, columns + np.arange(rows))
    by_column = np.argsort(column, kind="stable")
    place = np.empty_like(by_column)
    place[by_column] = np.arange(len(place))
    lazy_place = np.full(variables, -1)
    lazy_place[lazy_columns] = np.arange(width)

    work = SparseWorkspace(most_rows=rows, most_updates=_most_updates(rows), basis_in_use=-1)
    memory = lay_out_data(work, program, lazy_columns, scale, place, len(place), positions)
    moving = work.incoming + work.moving_count + SIMD_WIDTH
    reals = {
        "lazy_scale": scale[lazy_columns],
        "lazy_sum": width,
        **dict.fromkeys(("cut_scale", "row_sum", "row_sum_size"), rows),
        **dict.fromkeys(("weight", "ratios", "pivot_row", "pack_ratios"), variables),
        "overlaps": positions,
        **dict.fromkeys(("moving_lower", "moving_upper"), moving),
    }
    short_indices = {
        "column_start": np.searchsorted(column[by_column], np.arange(variables + 1)),
        "entry_row": row[by_column],
        "entry_column": column[by_column],
        "lazy_place": lazy_place,
        "packs": variables // SIMD_WIDTH,
    }
    memory += _allocated(work, reals, short_indices)
    memory.append(
        allocate(work, np.int8, {"suspects": positions, "pack_marks": variables // SIMD_WIDTH})
    )

    row_start = np.append(0, np.bincount(row).cumsum())
    movable = {
        "start": row_start,
        "limit": row_start[1:],
        "end": rows,
        "index": column[np.argsort(row, kind="stable")],
    }
    memory += _attach(work, "movable", Lists(), {"value": np.full(len(row), -1.0)}, movable)
    for name in ("halfway", "eta", "spike", "inverse_row", "pivot_column", "solution"):
        memory += _attach(work, name, Vector(), {"value": positions}, {"index": positions})
    for name in ("candidates", "flips"):
        memory += _attach(work, name, Vector(), {"value": variables}, {"index": variables})
    return work, memory


def lay_out_factors(work: SparseWorkspace, room: int) -> list[Any]:
    """Gives the workspace empty factors, with room for so many entries in each."""
    rows, positions, factors = work.most_rows, _positions(work.most_rows), Factors()
    reals = dict.fromkeys(("reciprocal", "work", "multiplier"), positions)
    short_indices = {
        **dict.fromkeys(("row_position", "position_row", "past_slacks"), positions),
        **dict.fromkeys(("column_variable", "column_position", "last_seen_in"), positions),
    }
    memory = _attach(work, "factors", factors, reals, short_indices)
    memory.append(allocate(factors, np.int8, {"marks": positions}))
    ends = dict.fromkeys(("start", "end", "limit"), positions) | {"index": room}
    for name in ("l_rows", "l_columns", "u_rows", "u_columns", "active_rows", "active_columns"):
        memory += _attach(
            factors, name, Lists(room=room), {"value": room}, ends, {"nearby": positions}
        )
    places = dict.fromkeys(("row", "column"), room)
    for name in ("l_entries", "u_entries"):
        memory += _attach(factors, name, Triplets(room=room), {"value": room}, places)
    links = dict.fromkeys(("next", "previous", "count"), 2 * rows + 1)
    for name in ("row_buckets", "column_buckets"):
        memory += _attach(factors, name, Buckets(heads=rows), {}, links)
    work.is_factored = work.needs_room = 0
    return memory


def _most_updates(rows: int) -> int:
    return max(FEWEST_UPDATES, rows // ROWS_AN_UPDATE)


def _positions(rows: int) -> int:
    """Their marks are read 64 at a time."""
    return padded(rows + _most_updates(rows) + 2 * SIMD_WIDTH, 64)


def _attach(owner: Any, name: str, part: Any, *fields: dict[str, Any]) -> list[Any]:
    """Points a field of `owner` at the structure `part`, and allocates that one's fields."""
    setattr(owner, name, ctypes.addressof(part))
    return [part, *_allocated(part, *fields)]


def _allocated(structure: Any, *fields: dict[str, Any]) -> list[Any]:
    """`fields` are the reals, then the short indices and then the long ones."""
    kinds = np.float64, np.int32, np.int64
    return [allocate(structure, *pair) for pair in zip(kinds, fields, strict=False)]
