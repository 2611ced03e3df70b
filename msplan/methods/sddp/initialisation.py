"""What training starts from: lower bounds, curvature and first cuts, or a resumed run's cuts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from msplan.core.cost_to_go import CostToGo
from msplan.core.method import Job
from msplan.core.node_groups import distinct, node_groups
from msplan.methods.sddp.curvatures import Curvatures, Update
from msplan.methods.sddp.duality import HANDLERS
from msplan.methods.sddp.exact_evaluation import solves_an_iteration
from msplan.methods.sddp.initial_cuts import with_initial_cuts
from msplan.methods.sddp.lagrangian import WholeStates
from msplan.methods.sddp.lower_bounds import lower_bounds
from msplan.methods.sddp.options import CutOptions, DascOptions, SddpOptions
from msplan.methods.sddp.saddle_cuts import saddle_costs_to_go
from msplan.methods.sddp.safeguards import default_safeguards
from msplan.methods.sddp.sampling import InSample, RiskAdjusted
from msplan.methods.sddp.worker import Setup
from msplan.solvers.stage_solver import CALL_EFFORT

_TYPICAL_ITERATIONS = 100
_MOST_THETAS = 100  # Under multi-cut with the plain mean, more outcomes than this share cuts.
_LEAST_GAIN = 1e-11  # A cut that raises the approximation by a smaller share is not worth its row.


def set_up(job: Job, options: CutOptions) -> Setup:
    options.warn_of_no_effect(job.model)
    model, groups, is_textbook = job.model, node_groups(job.model), options.textbook
    kind = options.integer_cuts if isinstance(options, SddpOptions) else "benders"
    setup = Setup(
        model,
        groups,
        costs_to_go={},
        seed=job.seed,
        solver_settings={
            "solver": job.solver,
            "workload": _workload(job),
            "gap": options.integer_gap,
        },
        sampling=options.sampling or (InSample() if is_textbook else RiskAdjusted()),
        duality=HANDLERS["lagrangian" if is_textbook and kind == "auto" else kind](),
        safeguards=[],
        least_gain=-1.0 if is_textbook else _LEAST_GAIN,
    )
    if not is_textbook:
        setup = replace(setup, safeguards=default_safeguards(setup))
    multi_cut = _wants_multi_cut(setup, options)

    curvatures: Curvatures | None = None
    updates: Iterator[Update] = iter(())
    if isinstance(options, DascOptions):
        curvatures = Curvatures(model, groups, options.curvature or "matrix", multi_cut=multi_cut)
        updates = curvatures.updates(options.modulus)
    is_resumed = job.resumed is not None and bool(job.resumed.costs_to_go)
    derived = [] if is_resumed or model.graph.is_cyclic else list(updates)
    if is_resumed and not model.graph.is_cyclic:
        bounds, rests_on_users_bound = dict[int, float](), False  # The saved functions have them.
    elif len(derived) < len(distinct(groups)) or not derived:
        bounds, rests_on_users_bound = lower_bounds(model, groups)
    else:  # A constant is no use beside curvature, and may take many solves.
        bounds, rests_on_users_bound = {update.group.name: -np.inf for update in derived}, False
    if job.resumed is not None and is_resumed:
        costs_to_go = {g.name: job.resumed.costs_to_go[g.name] for g in distinct(groups)}
        if isinstance(options, DascOptions) and options.modulus is not None:
            list(updates)  # Finds out again whether the modulus is proven.
    else:
        constant = _constant_costs_to_go(setup, bounds, multi_cut, rests_on_users_bound)
        if model.has_processes:
            constant = saddle_costs_to_go(model, groups, bounds)
        costs_to_go = with_initial_cuts(
            replace(setup, costs_to_go=constant), chain(derived, updates)
        )

    assumptions = []
    if model.doubt is not None:
        assumptions.append("the assumption that the stages are convex")
    if curvatures and not curvatures.is_proven:
        assumptions.append("the modulus that you stated")
    notes = [f"The bound rests on {assumption}." for assumption in assumptions]
    if rests_on_users_bound:
        notes.append("No limit on the cost-to-go could be derived, so the bound rests on yours.")
    if curvatures and not any(len(one.factor) for one in costs_to_go.values()):
        notes.append("The cost-to-go has no curvature to use, so dasc's cuts are sddp's.")
    if isinstance(options, DascOptions) and options.penalty is not None:
        notes.append(
            "The option penalty changed the problem: decisions may break the equalities that hold "
            "an incoming state. The bound holds for your model too; the objective does not."
        )
    assumption = " or ".join(assumptions) or None
    return replace(setup, costs_to_go=costs_to_go, user_assumption=assumption, notes=tuple(notes))


def _workload(job: Job) -> int:
    """The solves to expect. A resumed run keeps its solvers, however little is asked of it now."""
    typical = _TYPICAL_ITERATIONS * (1 if job.time_limit is None else 3)
    iterations = (job.iterations or typical) * job.forward_paths
    if job.warm_start is not None:
        iterations += round(job.warm_start.cuts_a_stage)
    earlier = job.resumed.memory.get("workload", [0])[0] if job.resumed else 0
    solves = solves_an_iteration(job.model, CALL_EFFORT) * iterations
    return int(max(solves + CALL_EFFORT * len(job.model.stages), earlier))


def _wants_multi_cut(setup: Setup, options: CutOptions) -> bool:
    """With two stages the larger first stage is solved only once an iteration, so it pays."""
    if options.multi_cut is not None or options.textbook or setup.model.has_processes:
        return bool(options.multi_cut)
    model, every = setup.model, distinct(setup.groups)
    if not isinstance(options, SddpOptions) or len(every) != 1 or model.graph.is_cyclic:
        return False
    first = model.stages[every[0].name]
    program = first.program
    is_linear = not (program.is_integer or program.is_quadratic or program.nonlinear)
    is_small = every[0].is_neutral or len(every[0].probabilities) <= _MOST_THETAS
    return len(first.table) == 1 and is_linear and is_small


def _constant_costs_to_go(
    setup: Setup, bounds: dict[int, float], multi_cut: bool, rests_on_users_bound: bool
) -> dict[int, CostToGo]:
    integer = {node for node, stage in setup.model.stages.items() if stage.program.is_integer}
    whole = WholeStates(setup.model) if integer and setup.duality.uses_bits else None
    costs_to_go = {}
    for group in distinct(setup.groups):
        one, branches = (
            CostToGo(np.empty((0, group.states)), bounds[group.name]),
            len(group.probabilities),
        )
        if multi_cut and branches > 1:
            thetas = min(branches, _MOST_THETAS) if group.is_neutral else branches
            one = replace(one, parts=1 + thetas)
        if whole is not None and not integer.isdisjoint(group.children):
            one = replace(one, bits=whole.bits(group.name))
        if rests_on_users_bound and one.parts > 1:
            # The user's bound holds for the outcomes together, and any one may lie below it.
            one = replace(one, lower_bound=-np.inf)
            one.add(np.eye(1, one.lifted + one.parts, one.lifted)[0], bounds[group.name])
        costs_to_go[group.name] = one
    return costs_to_go
