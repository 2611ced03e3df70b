"""The bound-flipping ratio test, with Harris's rule for near ties."""

from math import copysign, inf

from msplan.solvers.compiled.dual_simplex.kernel.pivoting import DUAL_SLACK
from msplan.solvers.compiled.jit.simd import compiled, inlined
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace

NO_PIVOT = 1e-10  # As a share of the norm of the inverse's row.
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
def _list_candidates(w: SparseWorkspace, excess: float, least: float) -> int:
    """Those that help, up to the first breakpoint that alone would end the search."""
    row, variables, entries, ratios = w.pivot_row, w.candidates.index, w.candidates.value, w.ratios
    sign, count, reach, kept = copysign(1.0, excess), 0, inf, 0
    for k in range(row.count):
        j = variables[count] = row.index[k]
        entry = entries[count] = row.value[k]
        # The only variables here with no direction are free, and move whichever way helps.
        count += (entry * sign * w.move[j] >= 0) & (abs(entry) > least)
    for k in range(count):
        j, entry = variables[k], entries[k]
        ratio = ratios[k] = max(w.reduced[j] * sign / entry, 0.0)
        ends = abs(entry) * (w.upper[j] - w.lower[j]) >= abs(excess)
        reach = min(reach, _harris_ratio(w, j, entry, ratio) if ends else inf)
    for k in range(count):
        variables[kept], entries[kept], ratios[kept] = variables[k], entries[k], ratios[k]
        kept += ratios[kept] <= reach
    return kept


@inlined
def _harris_ratio(w: SparseWorkspace, variable: int, entry: float, ratio: float) -> float:
    return ratio + DUAL_SLACK * (w.dual_unit[variable] + w.reduced_size[variable]) / abs(entry)
