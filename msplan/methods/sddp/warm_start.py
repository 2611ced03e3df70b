"""Training that starts from an earlier run's cuts.

Those that are proven to hold are kept. The others never enter a subproblem that gives a bound.
They say where the policy goes, and at which of those states a cut gains most. The first iteration
cuts at these few states, the last stage first, and two later ones do so again.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.core.cut_values import HighestCuts, highest_cuts
from msplan.core.decision_rule import DecisionRule
from msplan.core.method import Result
from msplan.core.node_groups import distinct
from msplan.core.sample_paths import sampled_paths
from msplan.core.warm_start import EarlierCuts, WarmStart
from msplan.lowering.model import LoweredModel
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.methods.sddp.sweeps import sharing_cuts, visited_states
from msplan.methods.sddp.trajectory import Trial
from msplan.methods.sddp.worker import Setup
from msplan.random_streams import Stream, generator
from msplan.tolerances import NEGLIGIBLE

# A guided path for each earlier cut of a stage. With fewer branches than this, a path costs nearly
# what a cut does, so there are fewer, down to the least share.
_MANY_BRANCHES, _LEAST_SHARE, _FEWEST_PATHS, _MOST_PATHS = 40, 1 / 3, 50, 3000
# What the chosen cuts may miss of all earlier ones, as a share of the earlier run's own error.
_ALLOWED_LOSS = 0.03
# Cuts off the paths: so many for each on them, chosen among so many states, which lie from this
# share of a state's range away to all of it.
_OUTER_SHARE, _FEWEST_OUTER, _OUTER_STATES, _NEAREST = 0.25, 60, 400, 0.02
_REPEATS = (0.5, 2)  # After iterations that cost this many times what the sweep does.
_CYCLES = 3  # That a guided path follows on an infinite horizon.
_SLOWEST_GROWTH = 0.8  # Sweeps round a cycle then cost at most five times the last one.


class Start(NamedTuple):
    """`trials` are by the iteration that cuts at them; `counts` are for the result's details."""

    setup: Setup
    trials: dict[int, list[Trial]]
    counts: dict[str, int]


def warm_started(setup: Setup, warm: WarmStart | None) -> Start:
    if warm is None:
        return Start(setup, {}, {})
    valid = {name for name, x in warm.cuts.items() if _holds(x, setup.costs_to_go[name])}
    settled = {name for name in valid if warm.cuts[name].is_same}
    visited = _guided_states(setup, warm) if len(settled) < len(warm.cuts) else {}

    costs_to_go, kept = dict(setup.costs_to_go), 0
    for group in distinct(setup.groups):
        if group.name in valid:
            earlier = warm.cuts[group.name]
            rows = _worth_keeping(earlier, [visited[n] for n in group.nodes if n in visited])
            costs_to_go[group.name] = _with_cuts(costs_to_go[group.name], earlier, rows)
            kept += len(rows)
    guiding = sum(x.function.cuts.count for x in warm.cuts.values() if not x.is_borrowed) - kept

    unsettled = {n: x for n, x in visited.items() if setup.groups[n].name not in settled}
    trials = _first_trials(setup, warm, unsettled)
    counts = {"kept_cuts": kept, "guiding_cuts": guiding}
    # Where the earlier cuts guided badly, as near a new end, all cuts before that are low by the
    # same amount. Ordinary paths mend the place, and another sweep then lifts the rest.
    sweep = len(trials) / (setup.model.graph.nodes[-1].t + 1)
    repeats = () if setup.model.graph.is_cyclic else _REPEATS
    planned = dict.fromkeys([0, *(int(after * sweep) for after in repeats)], trials)
    return Start(replace(setup, costs_to_go=costs_to_go), planned, counts)


def _holds(earlier: EarlierCuts, function: CostToGo) -> bool:
    """A cut means the same only beside the same curvature, bits and thetas."""
    old = earlier.function
    if earlier.lift is None or old.parts != function.parts:
        return False
    was, now = old.factor.T @ old.factor, function.factor.T @ function.factor
    sizes = np.sqrt(np.outer(now.diagonal(), now.diagonal()))
    is_as_curved = bool((np.abs(was - now) <= NEGLIGIBLE * sizes).all())
    return is_as_curved and np.array_equal(old.bits, function.bits)


def _worth_keeping(earlier: EarlierCuts, visited: list[Floats]) -> Ints:
    """Cuts for a shorter horizon are soon passed, and would pile up from one run to the next. So
    of those, only the highest at some visited state are kept."""
    old = earlier.function
    if earlier.is_same or old.parts > 1 or not visited:
        return np.arange(old.cuts.count)
    highest = highest_cuts(old, np.concatenate(visited)).rows
    return np.union1d(highest[highest >= 0], np.array(old.feasibility, np.int64))


def _with_cuts(function: CostToGo, earlier: EarlierCuts, rows: Ints) -> CostToGo:
    """Every theta rises by the lift."""
    coefficients, function = earlier.function.cuts.coefficients[rows], function.copy()
    lifts = coefficients[:, function.lifted :].sum(axis=1) * earlier.lift
    function.extend(coefficients, earlier.function.cuts.intercepts[rows] + lifts)
    return function


def _guided_states(setup: Setup, warm: WarmStart) -> dict[int, Floats]:
    """By node, where the earlier cuts lead in the new model."""
    model, groups = setup.model, distinct(setup.groups)
    branches = np.mean([len(group.probabilities) for group in groups])
    count = warm.cuts_a_stage * np.clip(branches / _MANY_BRANCHES, _LEAST_SHARE, 1)
    depths = None
    if model.graph.is_cyclic:
        count, depths = count / _CYCLES, _CYCLES * (model.graph.nodes[-1].t + 1)
    paths = sampled_paths(
        model.definition,
        setup.seed,
        0,
        depths,
        fresh=False,
        stream=Stream.WARM_START,
        count=int(np.clip(count, _FEWEST_PATHS, _MOST_PATHS / (_CYCLES if depths else 1))),
    )
    guides = {node: warm.cuts[group.name].function for group in groups for node in group.nodes}
    rule = DecisionRule(model, Result(costs_to_go=guides), **setup.solver_settings)
    return {n: x / model.outgoing_units(n) for n, x in visited_states(rule, paths).items()}


def _first_trials(setup: Setup, warm: WarmStart, visited: dict[int, Floats]) -> list[Trial]:
    """Nodes that share their cuts choose together, by the earlier cuts of the most visited."""
    graph, by_stage = setup.model.graph, []
    stages = graph.nodes[-1].t + 1
    tolerance = _ALLOWED_LOSS * warm.residual / stages
    if graph.is_cyclic:
        tolerance = _ALLOWED_LOSS * warm.residual * (1 - setup.model.definition.decay)
    programs = [stage.program for stage in setup.model.stages.values()]
    is_defined_everywhere = not any(p.is_integer or p.nonlinear is not None for p in programs)
    rng = generator(setup.seed, Stream.WARM_START)
    for sharing in sharing_cuts(setup):
        deadline.check()
        if nodes := [node for node in sharing if node in visited]:
            states = np.concatenate([visited[node] for node in nodes])[:_MOST_PATHS]
            owners = np.repeat(nodes, [len(visited[node]) for node in nodes])
            usual = max(nodes, key=lambda node: len(visited[node]))
            guide = warm.cuts[setup.groups[usual].name].function
            chosen, serving = _best_cuts(states, highest_cuts(guide, states), tolerance)
            own = [Trial(int(owners[at]), states[at]) for at in chosen]
            if is_defined_everywhere:
                # A tangent errs least, on average, at the mean of the states that it serves.
                own = [
                    Trial(int(owners[at]), states[serving == at].mean(axis=0))
                    for at in chosen
                    if at in serving
                ]
                around = _around(setup.model, usual, states, rng)
                most = max(_FEWEST_OUTER, int(_OUTER_SHARE * len(own)))
                outer = _best_cuts(around, highest_cuts(guide, around), tolerance, most)[0]
                own += [Trial(usual, around[at]) for at in outer]
            by_stage.append(own)
    # One sweep carries values only once round a cycle, so ever fuller ones lead up to the last.
    shares, most = [1.0], max(map(len, by_stage), default=0)
    while graph.is_cyclic and shares[0] * most > 1:
        shares.insert(0, shares[0] * min(setup.model.definition.decay**stages, _SLOWEST_GROWTH))
    return [x for share in shares for own in by_stage for x in own[: 1 + int(share * len(own))]]


def _around(model: LoweredModel, node: int, states: Floats, rng: np.random.Generator) -> Floats:
    """States off the paths, near and far. With no cuts there, the new policy would go there."""
    stage, symbols = model.definition.stages[node], model.links[node].symbols
    low, high = stage.lower[symbols], stage.upper[symbols]
    centres = states[rng.integers(len(states), size=_OUTER_STATES)]
    reach = np.where(np.isfinite(high - low), high - low, TYPICAL_VALUE + np.abs(centres))
    shares = _NEAREST ** rng.random((_OUTER_STATES, 1))
    return np.clip(centres + shares * reach * rng.uniform(-1, 1, centres.shape), low, high)


def _best_cuts(
    states: Floats, cuts: HighestCuts, tolerance: float, most: float = np.inf
) -> tuple[list[int], Ints]:
    """Few states whose cuts lie within `tolerance` of all the cuts, on average over the states;
    and for each state, which of them has the highest cut there.

    This is the greedy rule for facility location: take the cut that most lowers the total error.
    """
    candidates = np.unique(cuts.slopes, axis=0, return_index=True)[1]
    slopes = cuts.slopes[candidates]
    intercepts = cuts.values[candidates] - np.vecdot(slopes, states[candidates])
    points = np.column_stack([cuts.values, np.ones(len(states)), states])
    planes = np.vstack([np.ones(len(slopes)), -intercepts, -slopes.T])
    errors = np.abs((points @ planes).astype(np.float32))  # By state and candidate.

    left, chosen = errors.max(axis=1), list[int]()
    totals = errors.sum(axis=0, dtype=float)  # What would be left after taking each candidate.
    while len(chosen) < min(len(candidates), most):
        best = int(totals.argmin())
        chosen.append(best)
        gaining = np.flatnonzero(errors[:, best] < left)
        before, after = left[gaining, None], errors[gaining, best, None]
        left[gaining] = after[:, 0]
        if left.mean() <= tolerance:
            break
        totals -= (errors[gaining].clip(after, before) - after).sum(axis=0, dtype=float)
        totals[best] = np.inf
    return candidates[chosen].tolist(), candidates[chosen][errors[:, chosen].argmin(axis=1)]
