"""The bound-flipping ratio test, with Harris's rule for near ties."""

from math import copysign, inf

from msplan.solvers.compiled.dual_simplex.kernel.pivoting import DUAL_SLACK, NEVER
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH
from msplan.solvers.compiled.jit.simd import (
    bits,
    compiled,
    inlined,
    larger,
    least,
    load,
    lowest_bit,
    magnitude,
    smaller,
    spread,
    store,
    where,
)
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace

NO_PIVOT = 1e-10  # As a share of the norm of the inverse's row.
NEAR_TIE = 1e-7  # Ratios this close to the last breakpoint are left for Harris's rule to judge.
SMALL_PIVOT = 1e-3  # As a share of a pivot that a shorter step offers.


@compiled
def ratio_test(w: SparseWorkspace, excess: float, norm: float) -> tuple[int, float]:
    """The entering variable, or -1, and its entry in the pivot row. Also fills `flips`."""
    count = _list_candidates(w, excess, NO_PIVOT * norm)
    variables, entries, ratios, flips = w.candidates.index, w.candidates.value, w.ratios, w.flips
    entering, entry, left, passed, reach = -1, 0.0, abs(excess), 0, inf
    for k in range(count):
        reach = min(reach, _harris_ratio(w, variables[k], entries[k], ratios[k]))
    flips.count = 0
    while count and left > 1e-12 * abs(excess):
        # Pass the next group of near ties. Its largest pivot is the choice so far.
        best, best_entry, before, kept, limit, reach = -1, 0.0, passed, 0, reach, inf
        for k in range(count):
            j, candidate, ratio = variables[k], entries[k], ratios[k]
            if ratio > limit:
                variables[kept], entries[kept], ratios[kept] = j, candidate, ratio
                kept += 1
                reach = min(reach, _harris_ratio(w, j, candidate, ratio))
                continue
            flips.index[passed] = j
            passed += 1
            left -= abs(candidate) * (w.upper[j] - w.lower[j])
            if abs(candidate) > abs(best_entry):
                best, best_entry = j, candidate
        if best < 0:
            break
        if abs(best_entry) >= SMALL_PIVOT * abs(entry):
            entering, entry, flips.count = best, best_entry, before
        count = kept
    return entering, entry


@inlined
def _list_candidates(w: SparseWorkspace, excess: float, least_pivot: float) -> int:
    """Those that help, up to the first breakpoint that alone would end the search."""
    row, packs, sign, reaches = w.pivot_row, w.packs, copysign(1.0, excess), spread(inf)
    for k in range(w.pack_count):
        j = packs[k]
        entry, move = load(row, j), load(w.move, j)
        # The only variables here with no direction are free, and move whichever way helps.
        rate = where(magnitude(move) > 0.0, entry * move * sign, magnitude(entry))
        ratio = larger(load(w.reduced, j) * move, 0.0) / rate
        ratio = store(w.pack_ratios, k * SIMD_WIDTH, where(rate > least_pivot, ratio, inf))
        ends = rate * (load(w.upper, j) - load(w.lower, j)) > abs(excess)
        reaches = smaller(where(ends, ratio, inf), reaches)
    reach, count = min(least(reaches) * (1 + NEAR_TIE) + NEAR_TIE, NEVER), 0
    for k in range(w.pack_count):
        lanes = bits(load(w.pack_ratios, k * SIMD_WIDTH) <= reach)
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            j = w.candidates.index[count] = packs[k] + lane
            w.candidates.value[count], w.ratios[count] = (
                row[j],
                w.pack_ratios[k * SIMD_WIDTH + lane],
            )
            count += 1
    return count


@inlined
def _harris_ratio(w: SparseWorkspace, variable: int, entry: float, ratio: float) -> float:
    return ratio + DUAL_SLACK * (w.dual_unit[variable] + w.reduced_size[variable]) / abs(entry)
