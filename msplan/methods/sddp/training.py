"""A run as its coordinator sees it: the workers, their merged cuts, bounds and evaluations."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from msplan import deadline
from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.gap import relative_gap
from msplan.core.method import Job, Result
from msplan.errors import InputError, SolverError
from msplan.lowering.scaling import TYPICAL_COST
from msplan.methods.sddp.backward_pass import Bound, calculate_bound
from msplan.methods.sddp.best_policy import BestPolicy
from msplan.methods.sddp.cuts import Cut, CutBatch
from msplan.methods.sddp.exact_evaluation import evaluate_exactly, exact_cost
from msplan.methods.sddp.gap_estimate import gamma_interval, sample_gaps
from msplan.methods.sddp.inner_bound.proof import INNER_BOUND, InnerProof
from msplan.methods.sddp.inner_bound.sweep import inner_refusal
from msplan.methods.sddp.sampling import Scheme
from msplan.methods.sddp.trajectory import Trial
from msplan.methods.sddp.worker import Evaluation, SddpWorker, Setup, WorkerReport
from msplan.model.tape import Op
from msplan.random_streams import Stream, generator
from msplan.solvers.stage_solver import Tally
from msplan.tolerances import FEASIBILITY, NEGLIGIBLE, SIGNIFICANT

DEFAULT_LIMIT = "default limit"  # Reported as the status "iterations", with a note.
_STOPPED = ("time_limit", "interrupted")
_LIMITS = ("iterations", *_STOPPED)
# An estimate follows a third as many paths as training has, or as many as this effort pays for.
_REPLICATES, _ESTIMATE_EFFORT, _FEWEST_PATHS, _MOST_PATHS = 20, 3e5, 40, 2000

Reply = TypeVar("Reply", bound=tuple)


@dataclass(frozen=True)
class IterationRequest:
    """`new_cuts` are the other workers', and `revisit` has states to cut at first, in order.

    `sampling` replaces the usual scheme for this path.
    """

    number: int
    new_cuts: list[CutBatch]
    revisit: list[Trial]
    sampling: Scheme | None = None


class IterationResult(NamedTuple):
    """`cost` is the path's, or NaN if that is no fair sample. `residual` is `backward_pass`'s."""

    report: WorkerReport
    bound: Bound
    cost: float
    residual: float


class Training:
    """Workers see each other's cuts an iteration late, and `costs_to_go` takes them in order.

    `last_gain` is the last iteration whose cuts raised an approximation.
    """

    def __init__(self, job: Job, setup: Setup, planned: dict[int, list[Trial]]) -> None:
        self.job, self.setup = job, setup
        self._costs_to_go = {name: one.copy() for name, one in setup.costs_to_go.items()}
        self._unmerged: list[CutBatch] = []
        self.exact_cost = exact_cost(job.model) / job.forward_paths
        self.can_evaluate_exactly = self.exact_cost < np.inf
        self.target_gap: float | None = None
        memory, unit = job.resumed.memory if job.resumed else {}, job.model.units.cost
        self.bounds = [float(x) / unit for x in memory.get("bounds", ())]
        self.residuals = [float(x) / unit for x in memory.get("residuals", ())]
        self.bound = self.bounds[-1] if self.bounds else -np.inf
        self.last_gain = self.iterations
        self.inner: InnerProof | None = None
        self.best = BestPolicy(job, setup)
        self._revisit: list[Trial] = []
        self._planned = planned  # Further states to cut at, by iteration.
        self._first_stage: Floats | None = None
        self._decision: Floats | None = None
        self._evaluation: Evaluation | None = None
        self._replay = setup.sampling._paths(job.model.definition, job.seed)
        self._unsent: list[list[CutBatch]] = [[] for _ in range(job.forward_paths)]
        self._tallies = [Tally()] * job.forward_paths
        self._path_effort = self._effort_at_proof = 0.0
        self._workers = job.executor.spawn(partial(SddpWorker, setup), job.forward_paths)

    @property
    def iterations(self) -> int:
        return len(self.bounds)

    @property
    def costs_to_go(self) -> dict[int, CostToGo]:
        """Merged only when asked for, since many cuts at once cost little more than one."""
        CutBatch.joined(self._unmerged).add_to(self._costs_to_go)
        self._unmerged = []
        return self._costs_to_go

    @property
    def effort(self) -> float:
        return sum(tally.effort for tally in self._tallies)

    def seek_inner_bound(self) -> None:
        """Where it can be had, and nothing else would give a gap."""
        model, resumed = self.job.model, self.job.resumed
        if self._is_measurable or inner_refusal(model):
            return
        self.inner = InnerProof(self.setup)
        if resumed is not None and INNER_BOUND in resumed.details:
            self.inner.value = (
                resumed.details[INNER_BOUND] / model.definition.sign / model.units.cost
            )

    def start(self) -> None:
        """A first stage with integers may take all the time, so what it finds is kept."""
        if any(
            self.job.model.stages[node].program.is_integer for node, _ in self.job.model.graph.root
        ):
            self._update_bound()

    def on_each_worker(
        self, work: Callable[[SddpWorker, IterationRequest], Reply], *, is_path: bool = True
    ) -> list[Reply]:
        """The replies start with a `WorkerReport`, whose cuts are merged and passed on."""
        count = len(self._unsent)
        requests = [IterationRequest(self.iterations, cuts, []) for cuts in self._unsent]
        if is_path:
            revisit = self._revisit + self._planned.get(self.iterations, [])
            requests[0], self._revisit = replace(requests[0], revisit=revisit), []
            if self._replay is not None:
                paths = map(
                    self._replay, range(self.iterations * count, (self.iterations + 1) * count)
                )
                requests = [replace(r, sampling=p) for r, p in zip(requests, paths, strict=True)]
        self._unsent, before = [[] for _ in requests], self.effort
        replies = self._workers.run(
            work, requests, lambda at: replace(requests[at], new_cuts=self._all_cuts())
        )
        for number, (report, *_) in enumerate(replies):
            self._unmerged.append(report.cuts)
            self._tallies[number] = Tally(report.tally.counts, report.tally.effort)
            for unsent in self._unsent[:number] + self._unsent[number + 1 :]:
                unsent.append(report.cuts)
        if is_path and not requests[0].revisit:
            self._path_effort = (self.effort - before) / count
        return replies

    def _all_cuts(self) -> list[CutBatch]:
        """Those that a worker built anew lacks."""
        return [
            CutBatch.of(Cut(name, one.cuts.coefficients[row], one.cuts.intercepts[row]))
            for name, one in self.costs_to_go.items()
            for row in range(self.setup.costs_to_go[name].cuts.count, one.cuts.count)
        ]

    def record(self, results: list[IterationResult]) -> str | None:
        """Log an iteration. Returns the limit of iterations or time that it reached, if any."""
        self._evaluation = None
        for result in results:
            self._take(result.bound)
        self.bounds.append(self.bound)
        self.residuals.append(sum(result.residual for result in results) / len(results))
        is_textbook = self.setup.least_gain < 0  # It keeps even the cuts that gain nothing.
        if any(
            r.residual > NEGLIGIBLE * abs(self.bound) if is_textbook else len(r.report.cuts.groups)
            for r in results
        ):
            self.last_gain = self.iterations
        cost = sum(result.cost for result in results) / len(results)
        row = {"bound": self.bound, "simulated": None if np.isnan(cost) else cost}
        return self.job.monitor.record(self._policy, **row)

    def _take(self, bound: Bound) -> None:
        """Every bound is valid, so the best is kept."""
        if bound.value >= self.bound - FEASIBILITY * abs(self.bound):
            self._first_stage = bound.first_stage
        self.bound = max(self.bound, bound.value)
        self.best.take(bound.incumbent)

    def _update_bound(self) -> None:
        self._take(self.on_each_worker(_bound, is_path=False)[0][1])

    def evaluate(self) -> Evaluation:
        """The best policy's cost, found at most once an iteration."""
        if (known := self.best.known) is not None:
            self._check_bound_against(known.high)
            return known
        if self._evaluation is None:
            exact = self.can_evaluate_exactly
            found = evaluate_exactly(self.setup, self._policy()) if exact else self._estimate()
            self._check_bound_against(found.high)
            self._evaluation = self.best.compare(self._policy(), found, self.iterations)
            self._revisit = [
                x for one in self.setup.safeguards for x in one.states_to_revisit(found)
            ]
        return self._evaluation

    def gap(self) -> float | None:
        if self._is_measurable:
            return relative_gap(self.bound, self.evaluate().high)
        return None if self.inner is None else self.proven_gap()

    def proven_gap(self) -> float:
        """To the inner bound. That is found anew only once training has doubled its effort."""
        assert self.inner is not None
        if self.effort >= 2 * self._effort_at_proof:
            self.prove()
        return relative_gap(self.bound, self.inner.value)

    def prove(self) -> None:
        """Seek a better inner bound."""
        assert self.inner is not None
        self.inner.improve(self.costs_to_go, self.effort)
        self._check_bound_against(self.inner.value)
        self._effort_at_proof = self.effort

    @property
    def _is_measurable(self) -> bool:
        return self.can_evaluate_exactly or self.job.model.definition.is_risk_neutral

    def _estimate(self) -> Evaluation:
        workers = self.job.forward_paths
        paths = max(self.iterations * workers / 3, _ESTIMATE_EFFORT / max(self._path_effort, 1))
        size = round(np.clip(paths, _FEWEST_PATHS, _MOST_PATHS) / _REPLICATES)
        work = partial(_bound_and_gaps, replicates=-(-_REPLICATES // workers), size=size)
        replies = self.on_each_worker(work, is_path=False)
        bound, gaps = replies[0][1], np.concatenate([reply[2] for reply in replies])
        self._take(bound)
        shortfalls = [trial for reply in replies for trial in reply[3]]
        if np.isinf(gaps).any():
            return Evaluation(np.inf, (bound.value, np.inf), shortfalls)
        low, high = gamma_interval(gaps)
        noise = NEGLIGIBLE * abs(bound.value)
        interval = bound.value + low - noise, bound.value + high + noise
        return Evaluation(bound.value + float(gaps.mean()), interval, shortfalls)

    def _check_bound_against(self, cost: float) -> None:
        if self.bound - cost <= SIGNIFICANT * (abs(cost) + TYPICAL_COST):
            return
        model = self.job.model
        bound, value = (model.definition.sign * model.units.cost * x for x in (self.bound, cost))
        fact = f"The bound, {bound:.10g}, passed the policy's own value, {value:.10g}"
        if model.graph.is_cyclic and model.definition.bound is not None:
            raise InputError(f"{fact}: a future value broke the model's bound=. Loosen it.")
        if self.setup.user_assumption:
            raise InputError(f"{fact}, so {self.setup.user_assumption} does not hold.")
        raise SolverError(f"{fact}, so a solver's answer was wrong. Train with another solver=.")

    def finish(self, status: str) -> Result:
        """Evaluate the last policy. At one of the user's limits, only if that is cheap."""
        is_cheap = self.exact_cost < max(self.iterations / 5, 5)
        # If not one iteration ended, an evaluation is unlikely to, so it gets less time.
        seconds = deadline.GRACE_SECONDS / (1 if self.iterations else 2)
        with deadline.grace(seconds), suppress(deadline.Stopped):
            if self.job.forward_paths > 1 or self.bound == -np.inf:
                with suppress(deadline.Stopped):
                    self._update_bound()
            if status in _STOPPED and (decision := self._first_decision()) is not None:
                self._decision, self._evaluation = decision, None
            if (
                status != "interrupted"
                and (self.can_evaluate_exactly or self._decision is None)
                and self._is_measurable
                and (is_cheap or status not in _LIMITS)
            ):
                self.evaluate()
            if self.inner is not None and status not in _LIMITS:
                is_proven = self.proven_gap() <= (self.target_gap or -1)
                if is_proven and status in ("stalled", DEFAULT_LIMIT):
                    status = "gap"
            if status in ("stalled", DEFAULT_LIMIT):
                self.best.improve(self.costs_to_go, self.bound, self.iterations)
            elif status == "gap" and self.best.may_fit and self.best.kept is not None:
                self.best.estimate_again(self.bound)
                if relative_gap(self.bound, self.best.kept.evaluation.high) > (
                    self.target_gap or 0
                ):
                    status = "stalled"
        result = replace(self._policy(), status="iterations" if status == DEFAULT_LIMIT else status)
        found = self._evaluation = self.best.put_in(result, self.iterations) or self._evaluation
        if found is not None and found.objective < np.inf and self._is_measurable:
            # What is left of a bound beyond the policy's value is rounding.
            result.bound = min(self.bound, found.objective)
            result.objective = found.objective
            result.interval = found.interval and (max(found.interval[0], result.bound), found.high)
            if status == DEFAULT_LIMIT and relative_gap(self.bound, found.high) <= (
                self.target_gap or 0
            ):
                result.status = status = "gap"
        counts = sum((tally.counts for tally in self._tallies), Counter[str]())
        result.details = {
            "cuts": sum(one.cuts.count for one in self.costs_to_go.values()),
            "fallbacks": counts.pop("fallback", 0),
            "solves": dict(counts),
        }
        if self.inner is not None and self.inner.value < np.inf:
            model = self.job.model
            result.bound = min(self.bound, self.inner.value)
            result.details[INNER_BOUND] = (
                model.definition.sign * model.units.cost * self.inner.value
            )
        result.notes += self._on_the_gap(status, result)
        return result

    def _first_decision(self) -> Floats | None:
        """The last one found, since a search with integers may not end in any time."""
        model = self.job.model
        if self._first_stage is None or model.graph.is_cyclic:
            return None
        stage = model.stages[model.graph.root[0][0]]
        return self._first_stage[stage.column_of[stage.definition.tape.symbols(Op.VARIABLE)]]

    def _on_the_gap(self, status: str, result: Result) -> Iterator[str]:
        if status == "gap":
            yield f"The target was a gap of {100 * (self.target_gap or 0):.3g}%."
        elif status == DEFAULT_LIMIT:
            yield (
                "Training stopped at the limit of a default run, short of its target. To go on, "
                f"resume with a gap such as {self.target_gap:g} or with a time limit: either "
                "lifts that limit."
            )
        if self.inner is not None and self.inner.points:
            yield from filter(None, [self.inner.caveat(self.bound)])
        if self._evaluation is not None and self._evaluation.objective == np.inf:
            yield (
                "The policy has no expected value: on some path it reaches a stage with no "
                "feasible decision, or none of finite cost. Simulate it to see where."
            )
        has_integers = any(stage.program.is_integer for stage in self.job.model.stages.values())
        is_open = (
            result.objective is not None
            and relative_gap(self.bound, result.objective) > SIGNIFICANT
        )
        if has_integers and is_open and status in ("stalled", DEFAULT_LIMIT):
            yield (
                "A gap remains, so the policy is not shown to be optimal. With integer variables "
                "the cost-to-go need not be convex, and only Lagrangian cuts on bounded integer "
                "states are sure to meet it. The bound is valid. To close the gap, make the "
                "states integer and bounded, or use the method extensive."
            )

    def _policy(self) -> Result:
        groups, unit, merged = self.setup.groups, self.job.model.units.cost, self.costs_to_go
        return Result(
            bound=self.bound if self.bound > -np.inf else None,
            costs_to_go={
                node: merged[group.name] for node, group in groups.items() if group.name in merged
            },
            memory={
                "bounds": unit * np.array(self.bounds),
                "residuals": unit * np.array(self.residuals),
                "workload": np.array([self.setup.solver_settings["workload"]]),
                "integer_gap": np.array([self.setup.solver_settings["gap"]]),
            },
            notes=list(self.setup.notes),
            decision=self._decision,
        )


def _bound(worker: SddpWorker, request: IterationRequest) -> tuple[WorkerReport, Bound]:
    worker.receive(request.new_cuts, request.number)
    bound = calculate_bound(worker)
    return worker.report(), bound


def _bound_and_gaps(
    worker: SddpWorker, request: IterationRequest, replicates: int, size: int
) -> tuple[WorkerReport, Bound, Floats, list[Trial]]:
    report, bound = _bound(worker, request)
    rng = generator(worker.setup.seed, Stream.GAP_ESTIMATE, request.number, worker.number)
    return report, bound, *sample_gaps(worker, bound.value, replicates, size, rng)
