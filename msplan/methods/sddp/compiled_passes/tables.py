"""The memory that Python and the compiled passes share: a row a group, a solver and an arc."""

import ctypes

from msplan.solvers.compiled.jit.memory import Indices, Reals, shared

# A group's row. Its cuts are a `CutPool`'s, and a room of 0 means that the row is not filled yet.
(
    COUNTER, ROOM, COEFFICIENTS, INTERCEPTS, STATES, FACTOR, FACTOR_ROWS, PROBABILITIES, BRANCHES,
    ARCS, ARC_COUNT, LAYER, GROUP_WIDTH,
) = range(13)  # fmt: skip
LOWER_BOUND, TAIL, TAIL_WEIGHT, GROUP_REALS = range(4)  # A tail weight of 0 is the plain mean.

# An arc's row, and a layer's: the groups that take cuts from one state, and arcs to their children.
CHILD, PICKS, ARC_WIDTH = range(3)
MEMBERS, MEMBER_COUNT, LAYER_ARCS, LAYER_ARC_COUNT, LAYER_WIDTH = range(5)

# A solver's row starts with `CompiledSolver.entry_point`. Each node has two: for cuts, and for the
# policy's decisions.
(
    FUNCTION, WORKSPACE, TABLE_FIELD, COUNT_FIELD, TABLE, POOL_ROOM,
    OUTCOMES, ORDER, INCOMING, SOLUTION_WIDTH, THETA, OUTGOING, TIE_COSTS, SOLVER_WIDTH,
) = range(14)  # fmt: skip
FOR_CUTS, FOR_POLICY = range(2)

FORWARD, BACKWARD = range(2)
# Why a call returned. For the needs, `needed` is a group or a solver.
FINISHED, PAUSED, FAILED, NEEDS_GROUP, NEEDS_LAYER, NEEDS_SOLVER = range(6)


@shared
class PassMemory(ctypes.Structure):
    group_of: Indices  # For each node and last the root, or -1.
    groups: Indices
    group_reals: Reals
    layers: Indices
    solvers: Indices
    solves: Indices  # For each solver.
    outcomes: Indices  # 0, 1, 2, ...
    discounts: Reals  # For each node.
    reals: Reals  # The least gain, the path's cost, and its weight so far.

    # The trajectory. Trial 0 is the root's.
    nodes: Indices
    states: Reals
    width: int
    weights: Reals
    uniforms: Reals
    residuals: Reals
    capacity: int
    by_risk: int
    is_fair: int

    step: int
    ending: int
    needed: int
    solves_left: int

    # The children's solutions at the present state, with where each child's start.
    solutions: Reals
    starts: Indices
    incoming: Reals
    values: Reals
    chances: Reals
    ranks: Indices
    slope: Reals

    # The cuts made since Python last took them.
    cut_groups: Indices
    cut_coefficients: Reals
    cut_intercepts: Reals
    cut_count: int
    cut_numbers: int
    cut_room: int


LEAST_GAIN, COST, WEIGHT = range(3)
