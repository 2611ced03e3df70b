"""The loop that runs every two-stage method: set up or resume, iterate, stop, and report."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msplan import deadline
from msplan.arrays import Floats
from msplan.core.method import Job, Result
from msplan.deadline import Stopped
from msplan.methods.twostage.common.best_point import BestPoint, PlanCost
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.memory import Memory, Resumable
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.starting import starting_point
from msplan.methods.twostage.common.unbounded import FAR, OVERFLOWING, DivergenceTest

Row = dict[str, float | None]
SOLVED = ("local", "optimal")
CUT_SHORT = ("time_limit", "interrupted")
PROJECTION_SECONDS = 0.4  # With the grace of a second, a stopped run still ends within two.


@dataclass
class StallCounter(Resumable):
    """A count of the `idle` iterations since the last progress, which reached `reference`."""

    patience: int
    idle: int = 0
    reference: float = np.inf
    SAVED = ("idle", "reference")

    def has_stalled(self, value: float, *, is_progress: bool) -> bool:
        self.idle, self.reference = (0, value) if is_progress else (self.idle + 1, self.reference)
        return self.idle >= self.patience


class Search(Resumable, ABC):
    """One run of a two-stage method. It goes on until `iterate` sets `termination_status`.

    Any solve may raise `Stopped`, so a method changes its point and that point's value together.
    `start` is the plan to fall back on if that happens in `set_up`.
    """

    most_iterations: float = 5000  # Unless the user says how many: no run goes on for ever.
    published: "type[Search] | None" = None  # What runs in its place under `textbook`.
    divergence: DivergenceTest | None = None

    def __init__(self, job: Job, options: Any) -> None:
        self.job, self.options = job, options
        self.first = FirstStage(job.model)
        self.start = self.first.start
        self.termination_status: str | None = None

    @abstractmethod
    def set_up(self, memory: Memory) -> None:
        """Get ready for the first iteration. `memory` is empty unless the run is resumed."""

    @abstractmethod
    def iterate(self) -> Row:
        """One iteration, and its row of the log."""

    @abstractmethod
    def snapshot(self) -> Result:
        """The plan so far and what is known of it. This solves nothing."""

    @abstractmethod
    def conclude(self, result: Result) -> None:
        """Add the final evaluation and the notes to the last snapshot."""

    def repeated(self, row: Row) -> Row:
        """The log's row for an iteration that was asked for after the search had ended."""
        return row | {name: 0.0 for name in ("step", "step_size") if name in row}

    def watch(self, point: Floats) -> None:
        """Raises if the way to this point shows that the model is unbounded."""
        if self.divergence:
            self.divergence.watch(point)
            if self.divergence.distance > OVERFLOWING:
                self.termination_status = "stalled"

    def choose_start(self, oracle: Oracle) -> None:
        if not self.options.textbook:
            self.start, self.first.scale = starting_point(self.first, oracle, self.job)

    @classmethod
    def train(cls, job: Job, options: Any) -> Result:
        """For `Method.train`."""
        search = (cls.published if options.textbook and cls.published else cls)(job, options)
        saved = job.resumed.memory if job.resumed else {}
        with np.errstate(all="ignore"):
            try:
                search.set_up({key: x.copy() if x.ndim else x.item() for key, x in saved.items()})
            except Stopped as stop:
                return search._unstarted_result(stop.reason)
            return search._final_result(search._run())

    def _run(self) -> str:
        """Iterates, and gives the reason for stopping."""
        job, row = self.job, Row()
        stop = job.monitor.must_stop()
        while not (status := self._final_status() or stop):
            try:
                row = self.repeated(row) if self.termination_status else self._iterate()
            except Stopped as stopped:
                return stopped.reason
            stop = job.monitor.record(self._checkpoint, **row)
            if job.iterations is None and job.monitor.iteration >= self.most_iterations:
                self.termination_status = self.termination_status or "stalled"
        return status

    def _iterate(self) -> Row:
        return self.iterate()

    def _conclude(self, result: Result) -> None:
        self.conclude(result)
        if self.divergence and result.status == "stalled":
            result.notes += self.divergence.notes_on_stalling()

    def _final_status(self) -> str | None:
        may_end = self.job.stops_itself or self.termination_status == "infeasible"
        return self.termination_status if may_end else None

    def _checkpoint(self) -> Result:
        memory = {key: np.array(value) for key, value in self.memory().items()}
        return replace(self.snapshot(), memory=memory)

    def _final_result(self, status: str) -> Result:
        result = replace(self._checkpoint(), status=status)
        try:
            with deadline.grace():
                self._conclude(result)
        except Stopped as stop:
            result.status = stop.reason
            result.notes.append("Training stopped before its final evaluation was done.")
        return self._made_feasible(result) if result.status in CUT_SHORT else result

    def _unstarted_result(self, status: str) -> Result:
        if self.job.resumed and self.job.resumed.memory:
            return replace(self.job.resumed, status=status)
        note = "Training stopped before its first iteration, so the plan is its starting point."
        return self._made_feasible(
            Result(status, decision=self.first.decision(self.start), notes=[note])
        )

    def _made_feasible(self, result: Result) -> Result:
        """A search may be stopped outside the constraints, at a plan that cannot be carried out."""
        assert result.decision is not None
        first, point = self.first, self.first.point(result.decision)
        if result.objective is None and not first.is_feasible(point):
            with deadline.grace(PROJECTION_SECONDS), suppress(Stopped):
                point = first.projected(point, self.job.solver)
                result.decision = first.decision(point)
                result.details |= {"stationarity": None, "violation": first.violation(point)}
        if not first.is_feasible(point):
            result.notes.append(
                f"The plan misses a first-stage constraint by {first.violation(point):.4g}. "
                "Train for longer, or give a start= that meets the constraints."
            )
        return result


class LocalSearch(Search):
    """A search whose cost may rise, on a sample or for the rows' sake. It keeps the `best` plan
    met. If it ends at a worse one it goes back, once, and failing that gives the best itself."""

    best: BestPoint
    uses_samples = True
    _has_returned = False

    @abstractmethod
    def position(self) -> tuple[Floats, float]:
        """The first stage's point, and its cost: infinite unless it is feasible and known."""

    @abstractmethod
    def return_to(self, point: Floats) -> None:
        """Go on from here on the final sample, so that the cost only falls."""

    def keep_best(self, cost: PlanCost, memory: Memory) -> None:
        self.best = BestPoint(cost, self.start, self.job.solver)
        self.best.recall(memory)
        self.divergence = cost.divergence_test(self.start)

    def memory(self) -> Memory:
        return super().memory() | self.best.memory()

    def _iterate(self) -> Row:
        self.best.offer(*self.position())
        row, (point, cost), status = self.iterate(), self.position(), self.termination_status
        self.best.offer(point, cost)
        has_verdict = status == "infeasible" or (status and cost < np.inf)
        is_far = self.divergence is not None and self.divergence.distance > FAR
        if is_far and cost == np.inf and not self._has_returned:
            self._has_returned = True  # Small samples were unbounded, and the model is not.
            self.return_to(self.start)
        elif has_verdict and not self._has_returned and not self._is_global(status):
            self.best.value_start(cost, None if self.uses_samples else point)
            if self.best.beats(point, cost, is_solution=status in SOLVED, ties=True):
                self.termination_status, self._has_returned = None, True
                self.return_to(self.best.point)
        return row

    def _is_global(self, status: str | None) -> bool:
        return status in SOLVED and self.job.model.doubt is None

    def _conclude(self, result: Result) -> None:
        super()._conclude(result)
        best, (point, cost) = self.best, self.position()
        # A plan may be sound while the search's own second stages are not yet.
        is_unvalued = result.status == "iterations" and result.objective is None
        is_unvalued = is_unvalued and best.cost_of.is_exact and self.first.is_feasible(point)
        if self._is_global(self.termination_status) or not (best.has_candidate or is_unvalued):
            return
        try:
            cost = cost if cost < np.inf else best.valued(point)[1]
            if is_unvalued and cost < np.inf:
                result.objective = cost
            best.value_start(cost, None if self.uses_samples else point)
        finally:  # Even with no time left to value the last point.
            if best.beats(point, cost, is_solution=self.termination_status in SOLVED):
                self._fall_back(result)
        if best.solves:
            result.details["evaluation_solves"] = (
                result.details.get("evaluation_solves", 0) + best.solves
            )

    def _fall_back(self, result: Result) -> None:
        point = self.best.point
        result.decision, result.interval = self.first.decision(point), None
        result.objective = self.best.cost if self.best.cost_of.is_exact else None
        result.details.pop("message", None)
        result.details |= {"stationarity": None, "violation": self.first.violation(point)}
        result.notes = ["The plan is the best that the search met, which was not its last."]
        if result.status in (*SOLVED, "infeasible"):
            result.status = "stalled"
