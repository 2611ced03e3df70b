"""Both passes, from `step` on, until they end or need Python. No step is left half made."""

from msplan.methods.sddp.compiled_passes import tables as t
from msplan.methods.sddp.compiled_passes.kernel.cuts import make_cut, quadratic, weigh
from msplan.methods.sddp.compiled_passes.kernel.solves import is_ready, solve, solve_children
from msplan.methods.sddp.compiled_passes.tables import PassMemory
from msplan.solvers.compiled.jit.addresses import indices_at, reals_at
from msplan.solvers.compiled.jit.memory import Indices
from msplan.solvers.compiled.jit.simd import compiled

GO_ON = -1


def run_pass(m: PassMemory, direction: int) -> None:
    m.ending = GO_ON
    while m.ending == GO_ON:
        if m.solves_left <= 0:
            m.ending = t.PAUSED
        else:
            m.ending = _forward_step(m) if direction == t.FORWARD else _backward_step(m)


@compiled
def _forward_step(m: PassMemory) -> int:
    """Draws a branch after trial `step`, and solves it for the next trial."""
    number, state = m.group_of[m.nodes[m.step]], m.states + m.step * m.width
    group = m.groups + number * t.GROUP_WIDTH
    if group[t.ROOM] == 0:
        m.needed = number
        return t.NEEDS_GROUP
    if m.step >= m.capacity:
        return t.FAILED
    chances, arc = reals_at(group[t.PROBABILITIES]), indices_at(group[t.ARCS])
    is_averse = m.group_reals[number * t.GROUP_REALS + t.TAIL_WEIGHT] > 0
    if m.by_risk and is_averse and group[t.BRANCHES] > 1:
        ending = solve_children(m, arc, group[t.ARC_COUNT], state)
        if ending != t.FINISHED:
            return ending
        weigh(m, number, 1)
        chances, m.is_fair = m.chances, 0

    outcome, below = 0, chances[0]
    while outcome < group[t.BRANCHES] - 1 and below <= m.uniforms[m.step]:
        outcome += 1
        below += chances[outcome]
    while outcome >= m.solvers[2 * arc[t.CHILD] * t.SOLVER_WIDTH + t.OUTCOMES]:
        outcome -= m.solvers[2 * arc[t.CHILD] * t.SOLVER_WIDTH + t.OUTCOMES]
        arc = arc + t.ARC_WIDTH
    child = arc[t.CHILD]
    if not is_ready(m, child, t.FOR_POLICY):
        return t.NEEDS_SOLVER
    solver = m.solvers + (2 * child + t.FOR_POLICY) * t.SOLVER_WIDTH
    if not solve(m, arc, t.FOR_POLICY, state, outcome, m.solutions):
        return t.FAILED

    cost, number = m.solutions[1], m.group_of[child]
    if number >= 0:
        group, state = m.groups + number * t.GROUP_WIDTH, state + m.width
        primal = m.solutions + 3 + solver[t.INCOMING]
        for k in range(group[t.STATES]):
            state[k] = primal[indices_at(solver[t.OUTGOING])[k]]
            cost -= reals_at(solver[t.TIE_COSTS])[k] * state[k]
        cost -= m.discounts[child] * (primal[solver[t.THETA]] + quadratic(m, group, state))
    m.reals[t.COST] += m.reals[t.WEIGHT] * cost
    if number < 0:
        return t.FINISHED
    m.step += 1
    m.reals[t.WEIGHT] *= m.discounts[child]
    m.nodes[m.step], m.weights[m.step] = child, m.reals[t.WEIGHT]
    return GO_ON


@compiled
def _backward_step(m: PassMemory) -> int:
    """Solves the children of trial `step`'s layer, and cuts each group of that layer."""
    if m.step == 0:
        return t.FINISHED
    m.needed = own = m.group_of[m.nodes[m.step]]
    state = m.states + m.step * m.width
    layer = m.layers + m.groups[own * t.GROUP_WIDTH + t.LAYER] * t.LAYER_WIDTH
    members = indices_at(layer[t.MEMBERS])
    if not _have_room(m, members, layer[t.MEMBER_COUNT]):
        return t.NEEDS_LAYER
    if m.cut_count + layer[t.MEMBER_COUNT] > m.cut_room:
        return t.PAUSED
    arcs = indices_at(layer[t.LAYER_ARCS])
    ending = solve_children(m, arcs, layer[t.LAYER_ARC_COUNT], state)
    if ending != t.FINISHED:
        m.needed = own
        return t.NEEDS_LAYER if ending == t.NEEDS_SOLVER else ending
    for k in range(layer[t.MEMBER_COUNT]):
        residual = make_cut(m, members[k], state)
        if members[k] == own:
            m.residuals[m.step] = residual
    m.step -= 1
    return GO_ON


@compiled
def _have_room(m: PassMemory, members: Indices, count: int) -> bool:
    for k in range(count):
        group = m.groups + members[k] * t.GROUP_WIDTH
        if group[t.ROOM] == 0 or indices_at(group[t.COUNTER])[0] >= group[t.ROOM]:
            return False
    return count > 0
