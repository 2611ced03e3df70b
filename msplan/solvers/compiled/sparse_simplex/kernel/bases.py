"""Keeps optimal bases, and chooses the one to start a solve from."""

from math import inf

from msplan.solvers.compiled.jit.memory import SIMD_WIDTH
from msplan.solvers.compiled.jit.simd import compiled, inlined, load, spread, total, where
from msplan.solvers.compiled.sparse_simplex.kernel.cuts import describe_cut, release_all_cuts
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace

FEW_PIVOTS = 15  # About what a factorisation costs.
FAR = 1e30  # In place of no bound, since zero times that is not a number.


@compiled
def choose_slack_basis(w: SparseWorkspace) -> None:
    release_all_cuts(w)
    for variable in range(w.columns + w.rows):
        w.position[variable] = max(variable - w.columns, -1)
        w.move[variable], w.weight[variable] = 0.0, 1.0
    w.is_factored, w.basis_in_use = 0, -1


@compiled
def choose_stored_basis(w: SparseWorkspace, outcome: int) -> None:
    """Keeps the basis in use where that takes so few pivots that a factorisation costs more."""
    w.has_switched = 0
    if w.basis_in_use >= 0 and w.usual_pivots < FEW_PIVOTS:
        return
    best = _latest_for(w, outcome) if w.duals_vary else _highest_dual_objective(w)
    if best >= 0 and best != w.basis_in_use:
        _restore(w, best)


@inlined
def _readable(w: SparseWorkspace) -> int:
    return min(w.own_count, w.own_room) + w.older_count


@inlined
def _numbered(w: SparseWorkspace, age: int) -> int:
    """The number of a readable basis, from the latest to the oldest."""
    own = min(w.own_count, w.own_room)
    if age < own:
        return w.own_first + (w.own_count - 1 - age) % w.own_room
    return w.older_end - 1 - (age - own)


@compiled
def _latest_for(w: SparseWorkspace, outcome: int) -> int:
    for age in range(_readable(w)):
        if w.bases.outcomes[_numbered(w, age) % w.bases.room] == outcome:
            return _numbered(w, age)
    return -1


@compiled
def _highest_dual_objective(w: SparseWorkspace) -> int:
    """Each stored basis is still dual feasible, so this one is closest to the optimal value."""
    count, best, highest = w.incoming + w.moving_count, -1, -inf
    for k in range(count):
        j = k if k < w.incoming else w.moving[k - w.incoming]
        w.moving_lower[k], w.moving_upper[k] = max(w.lower[j], -FAR), min(w.upper[j], FAR)
    for age in range(_readable(w)):
        place = _numbered(w, age) % w.bases.room
        prices, terms = w.bases.prices + place * (count + SIMD_WIDTH), spread(0.0)
        for k in range(0, count, SIMD_WIDTH):
            rate = load(prices + 1, k)
            terms += rate * where(rate > 0.0, load(w.moving_lower, k), load(w.moving_upper, k))
        if prices[0] + total(terms) > highest and w.bases.outcomes[place] >= 0:
            best, highest = _numbered(w, age), prices[0] + total(terms)
    return best


@compiled
def _restore(w: SparseWorkspace, basis: int) -> None:
    own, bases, place = w.columns + w.own_rows, w.bases, basis % w.bases.room
    states, cuts = bases.states + place * own, bases.cuts + place * bases.cut_room
    release_all_cuts(w)
    for j in range(own):
        w.position[j], w.weight[j] = (states[j] > 0) - 1, states[j]
        w.move[j] = -1.0 if states[j] < 0 else 1.0
    w.rows += cuts[0]
    for k in range(cuts[0]):
        describe_cut(w, w.own_rows + k, cuts[1 + k])
        w.position[own + k] = -1
    w.is_factored, w.has_switched = 0, 1


@compiled
def store_basis(w: SparseWorkspace, outcome: int, objective: float) -> None:
    """Over its own oldest one."""
    if not w.has_switched:
        w.usual_pivots = (3 * w.usual_pivots + w.pivots - w.pivots_before + 2) // 4
    basis = w.own_first + w.own_count % w.own_room
    bases, place = w.bases, basis % w.bases.room
    w.own_count += 1
    bases.outcomes[place] = outcome
    own, count = w.columns + w.own_rows, w.incoming + w.moving_count
    states, cuts = bases.states + place * own, bases.cuts + place * bases.cut_room
    for j in range(own):
        states[j] = min(w.weight[j], FAR) if w.position[j] >= 0 else min(w.move[j], 0.0)
    cuts[0] = 0
    for row in range(w.own_rows, w.rows):
        if w.position[w.columns + row] < 0:
            cuts[0] += 1
            cuts[cuts[0]] = w.slot_holds[row]
    prices = bases.prices + place * (count + SIMD_WIDTH)
    objective -= w.constant[0]
    for k in range(count):
        j = k if k < w.incoming else w.moving[k - w.incoming]
        is_real = w.lower[j] == w.upper[j] or w.reduced[j] * w.move[j] > 0
        prices[1 + k] = w.reduced[j] * is_real
        objective -= prices[1 + k] * w.x[j]
    prices[0], w.basis_in_use = objective, basis
