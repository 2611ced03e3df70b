"""The state that one forward path's passes work on, and the contract for safeguards."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.failures import Failure
from msplan.core.node_groups import NodeGroup
from msplan.core.process_subproblem import subproblem_for
from msplan.core.subproblem import Subproblem
from msplan.deadline import watched
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.compiled_passes.driver import CompiledPasses, SharedLayer
from msplan.methods.sddp.cuts import Cut, CutBatch, Refinement, Tangents, make_cuts
from msplan.methods.sddp.duality import DualityHandler
from msplan.methods.sddp.incumbents import Incumbents
from msplan.methods.sddp.lagrangian import LagrangianDuals
from msplan.methods.sddp.sampling import RiskAdjusted, Scheme
from msplan.methods.sddp.smoothing import Smoothing, suits_smoothing
from msplan.methods.sddp.trajectory import Trajectory, Trial
from msplan.random_streams import Stream, generator
from msplan.solvers.fallback import KERNEL_WORKLOAD
from msplan.solvers.interface import Solutions, Status
from msplan.solvers.stage_solver import Tally

Returned = TypeVar("Returned")
ByChild = dict[int, Solutions]


@dataclass(frozen=True)
class Evaluation:
    """The policy's cost: exact if `interval` is None, and infinite if the policy got stuck.

    `shortfalls` are the states at which the cuts were furthest below the truth, latest first.
    """

    objective: float
    interval: tuple[float, float] | None
    shortfalls: list[Trial]

    @property
    def high(self) -> float:
        return self.objective if self.interval is None else self.interval[1]


class Unbounded(Exception):
    """A node's subproblem has no minimum, perhaps only because its cuts do not reach far enough."""

    def __init__(self, node: int, outcome: int, incoming: Floats) -> None:
        self.node, self.outcome, self.incoming = node, outcome, incoming


class Safeguard:
    """An addition to the published method. It overrides the hooks that it needs.

    `layers`, by group name, are groups to cut together; the compiled passes do that themselves.
    """

    layers: Mapping[int, SharedLayer] = MappingProxyType({})

    def watches(self, setup: "Setup", group: NodeGroup) -> bool:
        """Whether `move_trial` and `after_cut` must be called here, which keeps it in Python."""
        return True

    def after_forward_step(self, worker: "SddpWorker", trajectory: Trajectory) -> None:
        """The trajectory has gained a trial."""

    def move_trial(
        self, worker: "SddpWorker", group: NodeGroup, state: Floats, solutions: ByChild
    ) -> tuple[Floats, ByChild]:
        """Where to cut, with the children's solutions there."""
        return state, solutions

    def after_cut(
        self,
        worker: "SddpWorker",
        group: NodeGroup,
        state: Floats,
        solutions: ByChild,
        value: float,
    ) -> None:
        """`value` is the risk of the children's optimal values at the state."""

    def mend_unbounded(self, worker: "SddpWorker", unbounded: Unbounded, attempt: int) -> bool:
        """Whether the work that met an unbounded subproblem should be tried again."""
        return False

    def states_to_revisit(self, evaluation: Evaluation) -> list[Trial]:
        """Where the next iteration should cut first."""
        return []


@dataclass(frozen=True)
class Setup:
    """What every worker is built from. `costs_to_go` has an entry a group, under its name.

    `solver_settings` are keyword arguments of `StageSolver`. `user_assumption` is what the user
    vouched for, if the cuts are valid only while it holds. `notes` are for the user.
    """

    model: LoweredModel
    groups: dict[int, NodeGroup]
    costs_to_go: dict[int, CostToGo]
    seed: int
    solver_settings: dict[str, Any]
    sampling: Scheme
    duality: DualityHandler
    safeguards: list[Safeguard]
    least_gain: float
    user_assumption: str | None = None
    notes: tuple[str, ...] = ()


class WorkerReport(NamedTuple):
    """The cuts that a worker made since its last report, and all its solvers' work so far."""

    cuts: CutBatch
    tally: Tally


class SddpWorker:
    """A copy of every cost-to-go function, and a warm subproblem for every node."""

    def __init__(self, setup: Setup, number: int) -> None:
        self.setup = setup
        self.number = number
        self.costs_to_go = {name: one.copy() for name, one in setup.costs_to_go.items()}
        self.rng = np.random.default_rng(0)
        self.iteration = 0
        self.dead_end: Failure | None = None  # The last stage that its own rows made infeasible.
        self._tally = Tally()
        self._first_bases: dict = {}
        self.new_cuts: list[CutBatch] = []
        self.subproblems = {
            node: self._subproblem(node)
            for node in watched(setup.model.stages, "Setting up solvers")
        }
        self.duals = LagrangianDuals(setup.model, self.subproblems)
        self.incumbents = Incumbents(setup.model, setup.solver_settings)

    def _subproblem(self, node: int) -> Subproblem:
        model, group = self.setup.model, self.setup.groups.get(node)
        return subproblem_for(
            model.stages[node],
            model.outgoing_columns(node),
            self.costs_to_go[group.name] if group else None,
            float(model.definition.discounts[node]),
            tally=self._tally,
            first_bases=self._first_bases,
            **self.setup.solver_settings,
        )

    @cached_property
    def compiled(self) -> CompiledPasses | None:
        """None where no compiled solver would take a step."""
        setup, settings = self.setup, self.setup.solver_settings
        is_worthwhile = settings["solver"] == "auto" and settings["workload"] >= KERNEL_WORKLOAD
        programs = (subproblem.program for subproblem in self.subproblems.values())
        is_worthwhile = is_worthwhile and not setup.model.has_processes
        if not is_worthwhile or all(p.is_integer or p.nonlinear is not None for p in programs):
            return None
        return CompiledPasses(
            setup.model,
            setup.groups,
            self.costs_to_go,
            self.subproblems,
            {name: layer for one in setup.safeguards for name, layer in one.layers.items()},
            lambda group: any(one.watches(setup, group) for one in setup.safeguards),
            setup.least_gain,
        )

    @cached_property
    def smoothing(self) -> Smoothing | None:
        """None under `textbook`, and where the user chose the paths."""
        setup = self.setup
        is_default = setup.least_gain >= 0 and type(setup.sampling) is RiskAdjusted
        if is_default and suits_smoothing(setup.model, setup.groups):
            return Smoothing(setup.model)
        return None

    def replace_cost_to_go(self, group: NodeGroup, cost_to_go: CostToGo) -> None:
        self.compiled = None
        self.costs_to_go[group.name] = cost_to_go
        self.subproblems.update({node: self._subproblem(node) for node in group.nodes})

    def receive(self, cuts: list[CutBatch], iteration: int) -> None:
        """Take the other workers' cuts, and start this iteration's random numbers."""
        self.iteration = iteration
        self.restart_random_numbers()
        if cuts:
            CutBatch.joined(cuts).add_to(self.costs_to_go)

    def restart_random_numbers(self) -> None:
        self.rng = generator(self.setup.seed, Stream.FORWARD_PASS, self.iteration, self.number)

    def report(self) -> WorkerReport:
        cuts, self.new_cuts = CutBatch.joined(self.new_cuts), []
        if self.compiled is not None:
            self.compiled.add_work_to(self._tally)
        return WorkerReport(cuts, self._tally)

    def solve_children(self, group: NodeGroup, state: Floats, *, exact: bool = False) -> ByChild:
        """Every child under every outcome: with its integers if `exact`, and else relaxed."""
        found = {}
        for child in group.children:
            subproblem = self.subproblems[child]
            solver = subproblem.exact if exact else subproblem.relaxation
            found[child] = subproblem.solve_all(state[group.picks[child]], solver)
        return found

    def cut(self, group: NodeGroup, state: Floats, tangents: Tangents) -> Refinement:
        cost_to_go = self.costs_to_go[group.name]
        refinement = make_cuts(group, cost_to_go, state, tangents, self.setup.least_gain)
        for cut in refinement.cuts:
            self.add(cut)
        return refinement

    def add(self, cut: Cut) -> None:
        self.costs_to_go[cut.group].add(cut.coefficients, cut.intercept)
        self.new_cuts.append(CutBatch.of(cut))

    def guarded(self, work: Callable[..., Returned], *arguments: Any) -> Returned:
        """`work(self, *arguments)`, tried again while a safeguard mends what is unbounded."""
        for attempt in count():
            try:
                return work(self, *arguments)
            except Unbounded as unbounded:
                if not any(
                    s.mend_unbounded(self, unbounded, attempt) for s in self.setup.safeguards
                ):
                    last = unbounded
                    break
        subproblem = self.subproblems[last.node]
        raise subproblem.failure(Status.UNBOUNDED, last.outcome, last.incoming).error()


def all_optimal(solutions: ByChild) -> bool:
    return not any(np.count_nonzero(one.status) for one in solutions.values())
