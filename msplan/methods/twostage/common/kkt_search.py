"""What `robust-sqp` and `filter-sqp` share: running, resuming, and saying how the search ended."""

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np

from msplan.arrays import Floats
from msplan.core.method import ANOTHER_START, Job, Result
from msplan.errors import InputError, ModelError, mistake
from msplan.model.definition import StageDefinition

SEARCH_STREAM = 11
MOST_ITERATIONS = 5000  # Unless the user says how many.
MOST_IDLE = 8
MOST_ESCAPES = 3
MOST_NAMED = 8


class KktSearch(ABC):
    """`verdict` is None for as long as there is a next step to take."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.verdict: Literal["solved", "stalled", "infeasible"] | None = None
        self.idle, self.least_residual = 0, np.inf

    @abstractmethod
    def iterate(self) -> dict[str, float | None]:
        """One iteration, and its row of the log."""

    @abstractmethod
    def findings(self, is_final: bool) -> Result:
        """The decision, its value and the details."""

    @abstractmethod
    def violated_rows(self) -> list[tuple[str, float]]:
        """Names and excesses, at an infeasible stationary point."""

    @abstractmethod
    def memory(self) -> dict[str, Any]:
        """The numbers and arrays that a resumed run needs."""

    @abstractmethod
    def recall(self, memory: dict[str, Any]) -> None: ...

    def run(self) -> Result:
        job = self.job
        row: dict[str, float | None] = {}
        if job.resumed is not None:
            items = job.resumed.memory.items()
            saved: dict[str, Any] = {key: x.copy() if x.ndim else x.item() for key, x in items}
            self.idle, self.least_residual = saved["idle"], saved["least_residual"]
            self.recall(saved)
        stop = job.monitor.must_stop()
        while not stop and not self._has_ended():
            if self.verdict is None:
                with np.errstate(all="ignore"):
                    row = self.iterate()
            else:
                row = row | {"step_size": 0.0}
            stop = job.monitor.record(lambda: self._result(is_final=False), **row)
            if job.iterations is None and job.monitor.iteration >= MOST_ITERATIONS:
                self.verdict = self.verdict or "stalled"
        return self._concluded(self._result(is_final=True), stop)

    def _has_ended(self) -> bool:
        return self.verdict == "infeasible" or bool(self.verdict and self.job.stops_itself)

    def _result(self, is_final: bool) -> Result:
        with np.errstate(all="ignore"):
            result = self.findings(is_final)
        memory = self.memory() | {"idle": self.idle, "least_residual": self.least_residual}
        result.memory = {name: np.array(value) for name, value in memory.items()}
        return result

    def _concluded(self, result: Result, stop: str | None) -> Result:
        is_convex = self.job.model.doubt is None
        if self.verdict == "infeasible":
            result.status, result.objective = "infeasible", None
            result.details["message"] = _infeasibility(self.violated_rows(), is_convex)
            return result
        if self.verdict == "solved":
            result.status = "optimal" if is_convex else "local"
            if not is_convex:
                result.notes.append(ANOTHER_START)
        elif self.verdict == "stalled":
            result.status = "stalled"
            result.notes.append(
                "The search stopped making progress before it could confirm a KKT point. Look at "
                "the stationarity and the violation, and compare with the method extensive."
            )
        if stop and not self._has_ended():
            result.status = stop
        return result

    def is_idling(self, residual: float, has_moved: bool) -> bool:
        """Whether many iterations have neither moved the cost visibly nor halved the residual."""
        if has_moved or residual < self.least_residual / 2:
            self.idle, self.least_residual = 0, residual
        else:
            self.idle += 1
        return self.idle >= MOST_IDLE

    def generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self.job.seed, SEARCH_STREAM, *key])

    def nudge(self, attempt: int, scale: Floats) -> Floats:
        """A move off a peak or saddle of the violation, larger at each attempt from 1 on."""
        return self.generator(0, attempt).uniform(-1, 1, len(scale)) * scale * 10.0 ** (attempt - 3)


def undefined_start(stage: StageDefinition) -> ModelError:
    return mistake(
        f"In {stage.title}, a function or its slope is undefined where the search starts. Give "
        "the variables a start= at which each log, root and division is defined.",
        stage.cost_line or None,
    )


def check_tolerance(tolerance: float) -> None:
    if not 1e-12 <= tolerance < 1:
        raise InputError(f"The option tolerance must be from 1e-12 to below 1, not {tolerance}.")


def _infeasibility(rows: list[tuple[str, float]], is_convex: bool) -> str:
    rows = sorted(rows, key=lambda row: -row[1])
    named = [f"{name} (by {excess:.4g})" for name, excess in rows[:MOST_NAMED]]
    named += [f"and {len(rows) - MOST_NAMED} more"] * (len(rows) > MOST_NAMED)
    advice = (
        "The model is convex, so it has no feasible point. Loosen one of these constraints."
        if is_convex
        else "Loosen one of these constraints, or try another start=: the model is not known to "
        "be convex, so it may be feasible elsewhere."
    )
    return (
        "The search ended at an infeasible stationary point: no small move lowers the violation. "
        f"Violated: {'; '.join(named)}. {advice}"
    )
