"""Two-stage linear models, with each trial state kept in a box around the best one so far.

The minimum of the cuts jumps about, and most cuts made there are of no use near the optimum. This
is the trust-region method of Linderoth and Wright, "Decomposition algorithms for stochastic
programming on a computational grid" (2003), with another rule for the radius. The box only chooses
where to cut: the bound is still the minimum of the cuts over the whole first stage.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.core.method import Job, Result
from msplan.core.node_groups import distinct
from msplan.core.sample_paths import pick
from msplan.deadline import Stopped
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.scaling import variable_units
from msplan.methods.sddp.backward_pass import Bound, backward_pass, calculate_bound, solve_trial
from msplan.methods.sddp.cuts import objectives_of, tangents_of
from msplan.methods.sddp.exact_evaluation import evaluate_exactly
from msplan.methods.sddp.sampling import InSample, RiskAdjusted
from msplan.methods.sddp.training import IterationRequest, IterationResult, Training
from msplan.methods.sddp.trajectory import Trajectory, Trial
from msplan.methods.sddp.worker import Evaluation, SddpWorker, Setup, WorkerReport
from msplan.model.tape import Op
from msplan.solvers.interface import Solutions
from msplan.tolerances import NEGLIGIBLE

# The box grows after a step that gains this share of the predicted reduction, and shrinks after one
# that loses. It shrinks gently, since the cuts of a failed step often mend the fault by themselves.
_GOOD_RATIO, _GROWTH, _SHRINKAGE = 0.5, 2.0, 0.7
# As in a level method, a step must be predicted to close this share of the gap. Without that the
# box collapses at a kink, where many steps in a row fail however short they are.
_LEAST_REDUCTION = 0.1
_SPREAD = 4.0  # Further forward paths try boxes up to this many times larger or smaller.


class BestFirstStage(NamedTuple):
    """The best first stage met: its variables, its outgoing state and its exact total cost; and
    the `radius` of the box around that state."""

    decision: Floats
    state: Floats
    cost: float
    radius: float


def suits_trust_region(setup: Setup) -> bool:
    """Two linear stages, with one first stage to decide. A sampling scheme keeps its own paths."""
    model, groups = setup.model, distinct(setup.groups)
    programs = (stage.program for stage in model.stages.values())
    return (
        not (model.graph.is_cyclic or model.has_processes)
        and len(groups) == len(setup.groups[ROOT].probabilities) == 1
        and groups[0].states > 0
        and type(setup.sampling) in (InSample, RiskAdjusted)
        and all(program.is_linear and not program.is_integer for program in programs)
    )


def iteration(
    worker: SddpWorker, request: IterationRequest, incumbent: BestFirstStage | None
) -> tuple[WorkerReport, Bound, float, BestFirstStage | None]:
    """One trial state and its cuts. The third result is the cost under one sampled outcome."""
    worker.receive(request.new_cuts, request.number)
    if request.revisit:
        backward_pass(worker, Trajectory.of(request.revisit))

    node = worker.setup.groups[ROOT].children[0]
    first = worker.subproblems[node]
    found, radius = _step(worker, node, incumbent)
    stage, point, predicted = first.stage, found.primal[0], float(found.objective[0])
    own = stage.program.realise(stage.table[0]).objective(point[: stage.program.columns])
    state = point[first.outgoing]
    cost, sampled = (own + first.discount * x for x in _cut_at(worker, node, state))

    if incumbent is not None:
        length = float(np.abs(state - incumbent.state).max())
        if cost > incumbent.cost and length > 0:
            radius = _SHRINKAGE * min(radius, length)
        elif incumbent.cost - cost > _GOOD_RATIO * (incumbent.cost - predicted):
            radius = max(radius, _GROWTH * length)
        incumbent = incumbent._replace(radius=radius)
    if cost < _cost_of(incumbent):
        variables = stage.column_of[stage.definition.tape.symbols(Op.VARIABLE)]
        incumbent = BestFirstStage(point[variables], state, cost, radius)

    bound = calculate_bound(worker)
    return worker.report(), bound, sampled, incumbent


def _step(
    worker: SddpWorker, node: int, incumbent: BestFirstStage | None
) -> tuple[Solutions, float]:
    """The minimum of the cuts in a box that promises enough, and that box's radius."""
    first, root = worker.subproblems[node], worker.setup.groups[ROOT]
    incoming, which = worker.setup.model.initial[root.picks[node]], root.branch_outcomes
    free = first.solve(incoming[None], which)
    if free.status[0]:
        calculate_bound(worker)  # It explores an unbounded stage, and explains an infeasible one.
        free = first.solve(incoming[None], which)
    if free.status[0]:
        raise first.failure(free.status[0], 0, incoming).error()
    if incumbent is None:
        return free, np.inf

    radius, gap = incumbent.radius, incumbent.cost - free.objective[0]
    if worker.number:
        radius *= _SPREAD ** worker.rng.uniform(-1, 1)
    distance = np.abs(free.primal[0, first.outgoing] - incumbent.state).max()
    while radius < distance and gap > NEGLIGIBLE * abs(incumbent.cost):
        boxed = first.solve_around(incumbent.state, radius, incoming, first.stage.table[0])
        if not boxed.status[0] and incumbent.cost - boxed.objective[0] >= _LEAST_REDUCTION * gap:
            return boxed, radius
        radius *= _GROWTH
    return free, radius


def _cut_at(worker: SddpWorker, node: int, state: Floats) -> tuple[float, float]:
    """Returns the exact cost-to-go and one sampled outcome's, or infinity and NaN."""
    group = worker.setup.groups[node]
    state, solutions = solve_trial(worker, group, state)
    if solutions is None:
        return np.inf, np.nan
    worker.cut(group, state, tangents_of(group, worker.costs_to_go[group.name], solutions))
    costs = objectives_of(group, solutions)
    value = group.weigh(costs)[1]
    for safeguard in worker.setup.safeguards:
        safeguard.after_cut(worker, group, state, solutions, value)
    return value, float(costs[pick(group.probabilities, worker.rng.random())])


def _cost_of(incumbent: BestFirstStage | None) -> float:
    return np.inf if incumbent is None else incumbent.cost


class TrustRegionTraining(Training):
    """A run whose policy takes the incumbent as its first stage. Its cost is known exactly, so the
    gap needs no further solves."""

    def __init__(self, job: Job, setup: Setup, planned: dict[int, list[Trial]]) -> None:
        super().__init__(job, setup, planned)
        self._incumbent = _restored(job.resumed.memory, job.model) if job.resumed else None
        self._by_cuts_alone: Evaluation | None = None

    def iterate(self) -> list[IterationResult]:
        replies = self.on_each_worker(partial(iteration, incumbent=self._incumbent))
        self._incumbent = min((incumbent for *_, incumbent in replies), key=_cost_of)
        cost = _cost_of(self._incumbent)
        return [
            IterationResult(report, bound, sampled, max(cost - bound.value, 0.0))
            for report, bound, sampled, _ in replies
        ]

    def evaluate(self) -> Evaluation:
        if self._incumbent is not None:
            self._evaluation = self._by_cuts_alone or Evaluation(self._incumbent.cost, None, [])
            self._check_bound_against(self._evaluation.objective)
        return super().evaluate()

    def finish(self, status: str) -> Result:
        """The minimum of the cuts replaces the incumbent if it proves to be as good."""
        if self._incumbent is not None:
            with suppress(Stopped):
                found, cost = evaluate_exactly(self.setup, super()._policy()), self._incumbent.cost
                if found.objective <= cost + NEGLIGIBLE * abs(cost):
                    self._by_cuts_alone = found
            self.evaluate()
        return super().finish(status)

    def _policy(self) -> Result:
        result = super()._policy()
        if self._incumbent is None:
            return result
        decision = None if self._by_cuts_alone else self._incumbent.decision
        memory = result.memory | _saved(self._incumbent, self.job.model)
        return replace(result, decision=decision, memory=memory)


def _units(model: LoweredModel) -> dict[str, Floats | float]:
    """Of an incumbent's fields, by their names in a saved run. The radius spans states of many
    units, so it stays in the scaled model's."""
    node = model.graph.root[0][0]
    return {
        "incumbent_decision": variable_units(model.definition.stages[node]),
        "incumbent_state": model.outgoing_units(node),
        "incumbent_cost": model.units.cost,
        "incumbent_radius": 1.0,
    }


def _saved(incumbent: BestFirstStage, model: LoweredModel) -> dict[str, Floats]:
    fields = zip(_units(model).items(), incumbent, strict=True)
    return {name: np.array(value, float, ndmin=1) * unit for (name, unit), value in fields}


def _restored(memory: dict[str, Floats], model: LoweredModel) -> BestFirstStage | None:
    if "incumbent_cost" not in memory:
        return None
    decision, state, cost, radius = (memory[name] / unit for name, unit in _units(model).items())
    return BestFirstStage(decision, state, cost.item(), radius.item())
