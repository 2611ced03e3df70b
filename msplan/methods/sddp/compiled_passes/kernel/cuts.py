"""One group's cut from its children's solutions. `sddp/cuts.py` has the formula."""

from msplan.methods.sddp.compiled_passes import tables as t
from msplan.methods.sddp.compiled_passes.tables import PassMemory
from msplan.solvers.compiled.jit.addresses import indices_at, reals_at
from msplan.solvers.compiled.jit.memory import Indices, Reals
from msplan.solvers.compiled.jit.simd import compiled


@compiled
def make_cut(m: PassMemory, number: int, state: Reals) -> float:
    """Returns the Bellman residual before the cut."""
    group = m.groups + number * t.GROUP_WIDTH
    states, counter = group[t.STATES], indices_at(group[t.COUNTER])
    rows, intercepts = reals_at(group[t.COEFFICIENTS]), reals_at(group[t.INTERCEPTS])
    theta = m.group_reals[number * t.GROUP_REALS + t.LOWER_BOUND]
    for cut in range(counter[0]):
        row, demanded = rows + cut * (states + 1), intercepts[cut]
        for k in range(states):
            demanded -= row[k] * state[k]
        if row[states] != 0 and demanded > theta:
            theta = demanded
    value, curved = weigh(m, number, 2), quadratic(m, group, state)
    residual = value - (theta + curved)
    if residual <= m.reals[t.LEAST_GAIN] * (1 + abs(value)):
        return residual

    _subtract_slopes(m, group)
    row, intercept = rows + counter[0] * (states + 1), value - curved
    copy = m.cut_coefficients + m.cut_numbers
    for k in range(states):
        row[k] = copy[k] = m.slope[k]
        intercept += m.slope[k] * state[k]
    row[states] = copy[states] = 1.0
    intercepts[counter[0]] = m.cut_intercepts[m.cut_count] = intercept
    m.cut_groups[m.cut_count] = number
    counter[0] += 1
    m.cut_count += 1
    m.cut_numbers += states + 1
    return residual


@compiled
def quadratic(m: PassMemory, group: Indices, state: Reals) -> float:
    """|Fx|^2 / 2, with its gradient left in `slope`."""
    states, total = group[t.STATES], 0.0
    for k in range(states):
        m.slope[k] = 0.0
    for i in range(group[t.FACTOR_ROWS]):
        row, image = reals_at(group[t.FACTOR]) + i * states, 0.0
        for k in range(states):
            image += row[k] * state[k]
        for k in range(states):
            m.slope[k] += image * row[k]
        total += image * image / 2
    return total


@compiled
def _subtract_slopes(m: PassMemory, group: Indices) -> None:
    branch = 0
    for at in range(group[t.ARC_COUNT]):
        arc = indices_at(group[t.ARCS]) + at * t.ARC_WIDTH
        solver = m.solvers + 2 * arc[t.CHILD] * t.SOLVER_WIDTH
        picks, incoming = indices_at(arc[t.PICKS]), solver[t.INCOMING]
        for outcome in range(solver[t.OUTCOMES]):
            slope = m.solutions + m.starts[arc[t.CHILD]] + outcome * (3 + incoming) + 3
            for k in range(incoming):
                m.slope[picks[k]] -= m.chances[branch] * slope[k]
            branch += 1


@compiled
def weigh(m: PassMemory, number: int, column: int) -> float:
    """The risk of one column of the branches' solutions, with its weights left in `chances`."""
    group, reals = m.groups + number * t.GROUP_WIDTH, m.group_reals + number * t.GROUP_REALS
    probabilities, count = reals_at(group[t.PROBABILITIES]), 0
    for at in range(group[t.ARC_COUNT]):
        child = indices_at(group[t.ARCS])[at * t.ARC_WIDTH + t.CHILD]
        solver = m.solvers + 2 * child * t.SOLVER_WIDTH
        for outcome in range(solver[t.OUTCOMES]):
            place = m.starts[child] + outcome * (3 + solver[t.INCOMING])
            m.values[count], m.ranks[count] = m.solutions[place + column], count
            m.chances[count] = (1 - reals[t.TAIL_WEIGHT]) * probabilities[count]
            count += 1
    if reals[t.TAIL_WEIGHT] > 0:
        # A heap gives up the worst branches in turn, until the tail is full.
        for at in range(count // 2 - 1, -1, -1):
            _sift(m, at, count)
        mass, filled, left = 0.0, 0.0, count
        while left > 0 and filled < 1:
            worst = m.ranks[0]
            mass += probabilities[worst]
            share = min(mass / reals[t.TAIL], 1.0)
            m.chances[worst] += reals[t.TAIL_WEIGHT] * (share - filled)
            filled, left = share, left - 1
            m.ranks[0] = m.ranks[left]
            _sift(m, 0, left)
    value = 0.0
    for branch in range(count):
        value += m.chances[branch] * m.values[branch]
    return value


@compiled
def _sift(m: PassMemory, at: int, count: int) -> None:
    while 2 * at + 1 < count:
        child = 2 * at + 1
        if child + 1 < count and _is_worse(m, m.ranks[child + 1], m.ranks[child]):
            child += 1
        if not _is_worse(m, m.ranks[child], m.ranks[at]):
            return
        m.ranks[at], m.ranks[child], at = m.ranks[child], m.ranks[at], child


@compiled
def _is_worse(m: PassMemory, one: int, other: int) -> bool:
    return m.values[one] > m.values[other] or (m.values[one] == m.values[other] and one < other)
