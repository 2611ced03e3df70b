"""The futures that training starts from: floors, curvature and first cuts, or a resumed run's."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.method import Job
from msplan.core.node_groups import NodeGroup, children_first, distinct, node_groups
from msplan.methods.sddp.backward_pass import Setup
from msplan.methods.sddp.curvatures import Curvatures
from msplan.methods.sddp.initial_cuts import seed
from msplan.methods.sddp.lagrangian import WholeStates
from msplan.methods.sddp.lower_bounds import lower_bounds
from msplan.methods.sddp.options import CutOptions, DascOptions, SddpOptions
from msplan.methods.sddp.training import STEP_OVERHEAD, effort, solves_an_iteration
from msplan.model.risk import Expectation

_TYPICAL_ITERATIONS = 100
_GROUPS = 100  # Under multi-cut with the plain mean, more outcomes than this share cuts.


def set_up(job: Job, options: CutOptions) -> tuple[Setup, list[str]]:
    """Also returns what the user should know of the cuts and the bound."""
    model, by_node = job.model, node_groups(job.model)
    lower_bound, rests_on_bound = lower_bounds(model, by_node)
    setup = Setup(
        model,
        by_node,
        costs_to_go={},
        solver=job.solver,
        workload=_workload(job),
        seed=job.seed,
        integer_cuts=options.integer_cuts if isinstance(options, SddpOptions) else "benders",
        user_assumption=None,
    )
    multi_cut = _wants_multi_cut(setup, options)
    curvatures: Curvatures | None = None
    updates: Iterator[tuple[NodeGroup, Floats]] = iter(())
    if isinstance(options, DascOptions):
        curvatures = Curvatures(model, by_node, options.curvature, multi_cut=multi_cut)
        updates = curvatures.updates(options.modulus)
    if job.resumed is not None:
        costs_to_go = {
            group.name: job.resumed.costs_to_go[group.name] for group in distinct(by_node)
        }
        if isinstance(options, DascOptions) and options.modulus is not None:
            list(updates)  # Finds out again whether the modulus is proven.
    else:
        setup = replace(
            setup, costs_to_go=_flat_futures(setup, lower_bound, multi_cut, rests_on_bound)
        )
        costs_to_go, needed = setup.costs_to_go, _with_floorless(setup, updates)
        if (first := next(needed, None)) is not None:
            costs_to_go = seed(setup, chain([first], needed))

    premises = ["the assumption that the stages are convex"] * (model.doubt is not None)
    premises += ["the modulus that you stated"] * bool(curvatures and not curvatures.is_proven)
    notes = [f"The bound rests on {user_assumption}." for user_assumption in premises]
    if rests_on_bound:
        notes.append("No floor under the cost-to-go could be derived, so the bound rests on yours.")
    if curvatures and not any(len(cost_to_go.factor) for cost_to_go in costs_to_go.values()):
        notes.append("The cost-to-go has no curvature to use, so dasc's cuts are sddp's.")
    if isinstance(options, DascOptions) and options.penalty is not None:
        notes.append(
            "The option penalty changed the problem: decisions may break the equalities that hold "
            "an incoming state. The bound holds for your model too; the objective does not."
        )
    return replace(
        setup, costs_to_go=costs_to_go, user_assumption=" or ".join(premises) or None
    ), notes


def _workload(job: Job) -> int:
    """The solves to expect. A resumed run keeps its solvers, however little is asked of it now."""
    typical = _TYPICAL_ITERATIONS * (1 if job.time_limit is None else 3)
    iterations = (job.iterations or typical) * job.forward_paths
    earlier = job.resumed.memory.get("workload", [0])[0] if job.resumed else 0
    return int(max(solves_an_iteration(job.model, STEP_OVERHEAD) * iterations, earlier))


def _wants_multi_cut(setup: Setup, options: CutOptions) -> bool:
    """With two stages the larger first stage is solved only once an iteration, so it pays."""
    if options.multi_cut is not None:
        return options.multi_cut
    model, every = setup.model, distinct(setup.node_groups)
    if not isinstance(options, SddpOptions) or len(every) != 1 or model.graph.is_cyclic:
        return False
    first = model.stages[every[0].name]
    is_plain = len(first.table) == 1 and effort(first.program) == 1
    return is_plain and (every[0].risk == Expectation() or len(every[0].probabilities) <= _GROUPS)


def _flat_futures(
    setup: Setup, lower_bound: dict[int, float], multi_cut: bool, rests_on_bound: bool
) -> dict[int, CostToGo]:
    stages, costs_to_go = setup.model.stages, {}
    whole = WholeStates(setup.model)
    for group in distinct(setup.node_groups):
        cost_to_go = CostToGo(np.empty((0, group.states)), lower_bound[group.name])
        if multi_cut and len(group.probabilities) > 1:
            outcomes, is_mean = len(group.probabilities), group.risk == Expectation()
            cost_to_go = replace(
                cost_to_go, parts=1 + (min(outcomes, _GROUPS) if is_mean else outcomes)
            )
        integers = any(stages[child].program.is_integer for child in group.children)
        if integers and setup.integer_cuts in ("auto", "lagrangian"):
            cost_to_go = replace(cost_to_go, bits=whole.bits(group.name))
        if rests_on_bound and cost_to_go.parts > 1:
            # The user's bound holds for the outcomes together, and any one may lie below it.
            cost_to_go = replace(cost_to_go, lower_bound=-np.inf)
            whole_future = np.arange(cost_to_go.lifted + cost_to_go.parts) == cost_to_go.lifted
            cost_to_go.add(whole_future.astype(float), lower_bound[group.name])
        costs_to_go[group.name] = cost_to_go
    return costs_to_go


def _with_floorless(
    setup: Setup, updates: Iterator[tuple[NodeGroup, Floats]]
) -> Iterator[tuple[NodeGroup, Floats]]:
    """The curvature updates, with the families that have no floor slotted in, children first."""
    bare = {
        name
        for name, f in setup.costs_to_go.items()
        if f.lower_bound == -np.inf and not f.cuts.count
    }
    waiting = [group for group in children_first(setup.node_groups) if group.name in bare][::-1]
    for group, factor in updates:
        while waiting and waiting[-1].nodes[-1] >= group.nodes[-1]:
            if (floorless := waiting.pop()) is not group:
                yield floorless, np.empty((0, floorless.states))
        yield group, factor
    for floorless in reversed(waiting):
        yield floorless, np.empty((0, floorless.states))
