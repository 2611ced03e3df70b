"""The pivots from a basis to the optimal one.

The path starts at a nearby program for which the basis is optimal, and moves that program in a
straight line to the true one. Whenever a dependent quantity meets the end of its interval, its
pair changes sides. This is the parametric self-dual method, for a positive semidefinite tableau.
"""

from math import inf

from msplan.solvers.compiled.active_set.kernel.evaluation import (
    LENIENCE,
    held_value,
    interval,
    times,
)
from msplan.solvers.compiled.active_set.kernel.tableau import (
    SMALLEST_PIVOT,
    dependent_unit,
    pivot,
    response,
    resting_side,
)
from msplan.solvers.compiled.active_set.workspace import (
    LOOSE,
    LOWER,
    PARKED,
    UPPER,
    ActiveSetWorkspace,
)
from msplan.solvers.compiled.jit.simd import compiled
from msplan.solvers.compiled.jit.vectors import add_scaled

ARRIVED, RAY, STUCK = range(3)
STEP_NOISE = 1e-13
CLEAR_CURVATURE, FAINT_CURVATURE = 1e-6, 1e-13


@compiled
def describe(w: ActiveSetWorkspace, pair: int) -> None:
    """Sets the interval, unit and tolerance of the pair's dependent quantity."""
    w.low[pair], w.high[pair] = interval(w, pair)
    w.dependent_unit[pair] = unit = dependent_unit(w, pair)
    own = w.primal_tolerance[pair] if w.side[pair] == LOOSE else w.dual_tolerance[pair]
    w.tolerance[pair] = own / 2 + w.noise[0] * unit


@compiled
def newton_step(w: ActiveSetWorkspace) -> None:
    """From the evaluated point to the target: the basis's own point."""
    side, pairs, noise = w.side, w.pairs, 0.0
    for k in range(pairs):
        if side[k] == PARKED or abs(held_value(w, k)) == inf:
            side[k] = resting_side(w, k)
        w.target[k] = w.primal[k] if side[k] == LOOSE else w.dual[k]
    for k in range(pairs):
        w.held[k], loose = held_value(w, k), side[k] == LOOSE
        error = w.held[k] - (w.dual[k] if loose else w.primal[k])
        if abs(error) > 1e-15 * (w.dual_size[k] if loose else w.primal_size[k]):
            add_scaled(w.target, response(w, k), error, pairs)
            noise = max(noise, STEP_NOISE * abs(error) * dependent_unit(w, k))
    w.noise[0] = noise
    for k in range(pairs):
        describe(w, k)


@compiled
def read_point(w: ActiveSetWorkspace) -> None:
    for k in range(w.pairs):
        if w.side[k] == LOOSE:
            w.primal[k], w.dual[k] = w.target[k], w.held[k]
        else:
            w.primal[k], w.dual[k] = w.held[k], w.target[k]


@compiled
def follow(w: ActiveSetWorkspace) -> int:
    """Pivots until the target is inside all intervals. A ray is left in `w.direction`."""
    if not _start_inside(w):
        return ARRIVED
    for _ in range(50 + 8 * w.pairs):
        pair = _advance(w)
        if pair < 0:
            return ARRIVED
        sign = 1.0 if w.target[pair] < w.low[pair] else -1.0
        if _forgive(w, pair):
            continue
        if _is_curved(w, pair):
            pivot(w, pair, pair)
            add_scaled(w.target, response(w, pair), _change_side(w, pair, sign > 0), w.pairs)
            continue
        partner, step = _first_in_the_way(w, pair, sign)
        if partner < 0:
            _read_direction(w, pair, sign)
            return STUCK if w.side[pair] == LOOSE else RAY
        add_scaled(w.current, response(w, pair), sign * step, w.pairs)
        if partner == pair:
            _flip(w, pair)
        else:
            _exchange(w, pair, partner, sign, step)
    return STUCK


@compiled
def _start_inside(w: ActiveSetWorkspace) -> bool:
    """Puts `current` well inside the intervals, unless the target is inside them already."""
    primal_depth = dual_depth = 0.0
    for k in range(w.pairs):
        outside = max(w.low[k] - w.target[k], w.target[k] - w.high[k])
        if outside > w.tolerance[k]:
            if w.side[k] == LOOSE:
                primal_depth = max(primal_depth, outside / w.dependent_unit[k])
            else:
                dual_depth = max(dual_depth, outside / w.dependent_unit[k])
    if primal_depth == 0 and dual_depth == 0:
        return False
    if primal_depth == 0:
        primal_depth = dual_depth / 1000
    elif dual_depth == 0:
        dual_depth = primal_depth / 1000
    for k in range(w.pairs):
        depth = (primal_depth if w.side[k] == LOOSE else dual_depth) * w.dependent_unit[k]
        # Unequal margins keep pairs from meeting their ends at once, which could cycle.
        share = 0.2 + ((k * 40503) & 1023) / 10240
        margin = share * min(depth, w.high[k] - w.low[k])
        w.current[k] = min(max(w.target[k], w.low[k] + margin), w.high[k] - margin)
    return True


@compiled
def _advance(w: ActiveSetWorkspace) -> int:
    """Moves `current` toward the target, and gives the pair that stops it, or -1."""
    target, current, low, high = w.target, w.current, w.low, w.high
    pair, share, depth = -1, 2.0, 0.0
    for k in range(w.pairs):
        outside = max(low[k] - target[k], target[k] - high[k])
        if outside > w.tolerance[k]:
            room = max(current[k] - low[k] if target[k] < low[k] else high[k] - current[k], 0.0)
            reached, outside = room / (room + outside), outside / w.dependent_unit[k]
            if reached < share or (reached == share and outside > depth):
                pair, share, depth = k, reached, outside
    if pair >= 0:
        for k in range(w.pairs):
            current[k] += share * (target[k] - current[k])
    return pair


@compiled
def _read_direction(w: ActiveSetWorkspace, pair: int, sign: float) -> None:
    """How the decisions move with the pair's held quantity."""
    rates = response(w, pair)
    for k in range(w.decisions):
        w.direction[k] = sign * (rates[k] if w.side[k] == LOOSE else 1.0 if k == pair else 0.0)


@compiled
def _largest_response(w: ActiveSetWorkspace, pair: int) -> float:
    """Of the pair's held quantity and those of its kind, as a rate in the pair's dependent."""
    largest, loose, rates = w.dependent_unit[pair], w.side[pair] == LOOSE, response(w, pair)
    for k in range(w.pairs):
        if (w.side[k] == LOOSE) != loose:
            largest = max(largest, abs(rates[k]) / w.dependent_unit[k])
    return largest


@compiled
def _forgive(w: ActiveSetWorkspace, pair: int) -> bool:
    """Lets a slight miss stand if its pivot is small, as between two cuts that nearly coincide."""
    own = w.primal_tolerance[pair] if w.side[pair] == LOOSE else w.dual_tolerance[pair]
    if max(w.low[pair] - w.target[pair], w.target[pair] - w.high[pair]) > LENIENCE / 2 * own:
        return False
    scale = _largest_response(w, pair)
    if response(w, pair)[pair] > CLEAR_CURVATURE * scale * scale:
        return False
    w.tolerance[pair] = LENIENCE / 2 * own
    return True


@compiled
def _is_curved(w: ActiveSetWorkspace, pair: int) -> bool:
    """Whether the pair can pivot alone, which its diagonal entry says if it is not rounding.

    That entry is the curvature along the pair's direction. Measured afresh from the squares, it
    has only the square of the direction's error.
    """
    entry, scale = response(w, pair)[pair], _largest_response(w, pair)
    if not entry > FAINT_CURVATURE * scale * scale:
        return False
    if entry > CLEAR_CURVATURE * scale * scale:
        return True
    _read_direction(w, pair, 1.0)
    curvature = 0.0
    for square in range(w.squares):
        rate = times(w, square, w.whole_direction)[0]
        curvature += w.weight[square] * rate * rate
    return abs(curvature - entry) < entry / 100


@compiled
def _first_in_the_way(w: ActiveSetWorkspace, pair: int, sign: float) -> tuple[int, float]:
    """Harris's ratio test along a flat direction. The pair itself means its own other bound."""
    rates, loose = response(w, pair), w.side[pair] == LOOSE
    smallest = SMALLEST_PIVOT * _largest_response(w, pair)
    width = inf if loose else w.upper[pair] - w.lower[pair]
    longest, partner, step, steepest = width, -1, 0.0, 0.0
    for choosing in range(2):
        for k in range(w.pairs):
            rate = abs(rates[k])
            if (w.side[k] == LOOSE) == loose or rate <= smallest * w.dependent_unit[k]:
                continue
            falls = sign * rates[k] < 0
            room = max(w.current[k] - w.low[k] if falls else w.high[k] - w.current[k], 0.0)
            if not choosing:
                longest = min(longest, (room + w.tolerance[k]) / rate)
            elif room / rate <= longest and rate / w.dependent_unit[k] > steepest:
                partner, step, steepest = k, room / rate, rate / w.dependent_unit[k]
        if longest == width:
            return (pair if width < inf else -1), width
    return partner, step


@compiled
def _flip(w: ActiveSetWorkspace, pair: int) -> None:
    w.side[pair] = LOWER + UPPER - w.side[pair]
    bound = held_value(w, pair)
    add_scaled(w.target, response(w, pair), bound - w.held[pair], w.pairs)
    w.held[pair], w.current[pair] = bound, 0.0
    describe(w, pair)


@compiled
def _exchange(w: ActiveSetWorkspace, pair: int, partner: int, sign: float, step: float) -> None:
    partner_falls = sign * response(w, pair)[partner] < 0
    pivot(w, pair, partner)
    error, partner_error = _change_side(w, pair, sign > 0), _change_side(w, partner, partner_falls)
    w.current[pair] += sign * step
    add_scaled(w.target, response(w, pair), error, w.pairs)
    add_scaled(w.target, response(w, partner), partner_error, w.pairs)


@compiled
def _change_side(w: ActiveSetWorkspace, pair: int, fell: bool) -> float:
    """Holds the quantity that met its end, and gives how far the target has it from there."""
    w.side[pair] = LOOSE if w.side[pair] != LOOSE else LOWER if fell else UPPER
    bound = held_value(w, pair)
    error = bound - w.target[pair]
    w.target[pair] = w.current[pair] = w.held[pair]
    w.held[pair] = bound
    describe(w, pair)
    return error
