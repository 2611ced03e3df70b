"""Calls of the nodes' compiled solvers, which check every answer as they do for Python."""

from msplan.methods.sddp.compiled_passes import tables as t
from msplan.methods.sddp.compiled_passes.tables import PassMemory
from msplan.solvers.compiled.jit.addresses import as_address, call, indices_at
from msplan.solvers.compiled.jit.memory import Indices, Reals
from msplan.solvers.compiled.jit.simd import compiled


@compiled
def is_ready(m: PassMemory, node: int, purpose: int) -> bool:
    """Tells the solver of the node's latest cuts, unless it is unbuilt or they have moved."""
    m.needed = 2 * node + purpose
    solver = m.solvers + m.needed * t.SOLVER_WIDTH
    if solver[t.FUNCTION] == 0 or indices_at(solver[t.TABLE_FIELD])[0] != solver[t.TABLE]:
        return False
    if m.group_of[node] >= 0:
        cuts = indices_at(m.groups[m.group_of[node] * t.GROUP_WIDTH + t.COUNTER])[0]
        if cuts > solver[t.POOL_ROOM]:
            return False
        indices_at(solver[t.COUNT_FIELD])[0] = cuts
    return True


@compiled
def solve(
    m: PassMemory, arc: Indices, purpose: int, state: Reals, outcome: int, solutions: Reals
) -> bool:
    """For the policy, one outcome with its solution. For cuts, all outcomes' values and slopes."""
    row = 2 * arc[t.CHILD] + purpose
    solver = m.solvers + row * t.SOLVER_WIDTH
    for k in range(solver[t.INCOMING]):
        m.incoming[k] = state[indices_at(arc[t.PICKS])[k]]
    count, order, width = solver[t.OUTCOMES], solver[t.ORDER], 3 + solver[t.INCOMING]
    if purpose == t.FOR_POLICY:
        count, order, width = 1, 0, solver[t.SOLUTION_WIDTH]
    incoming, which = as_address(m.incoming), as_address(m.outcomes + outcome)
    workspace, out = solver[t.WORKSPACE], as_address(solutions)
    call(solver[t.FUNCTION], (workspace, incoming, 0 * count, which, order, count, out, width))
    failures = 0.0
    for k in range(count):
        failures += solutions[k * width]
    m.solves[row] += count * (failures == 0)
    m.solves_left -= count
    return failures == 0


@compiled
def solve_children(m: PassMemory, arcs: Indices, count: int, state: Reals) -> int:
    for k in range(count):
        if not is_ready(m, arcs[k * t.ARC_WIDTH + t.CHILD], t.FOR_CUTS):
            return t.NEEDS_SOLVER
    start = 0
    for k in range(count):
        arc = arcs + k * t.ARC_WIDTH
        if not solve(m, arc, t.FOR_CUTS, state, 0, m.solutions + start):
            return t.FAILED
        solver = m.solvers + 2 * arc[t.CHILD] * t.SOLVER_WIDTH
        m.starts[arc[t.CHILD]] = start
        start += solver[t.OUTCOMES] * (3 + solver[t.INCOMING])
    return t.FINISHED
