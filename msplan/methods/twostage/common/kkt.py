"""What `robust-sqp` and `filter-sqp` share: how a search for a KKT point ends."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from msplan.arrays import Floats
from msplan.core.method import ANOTHER_START, Job, Result
from msplan.errors import InputError, ModelError, mistake
from msplan.methods.twostage.common.saddles import escape_saddle
from msplan.methods.twostage.common.search import LocalSearch, Search, StallCounter
from msplan.methods.twostage.common.unbounded import MOST_NAMED
from msplan.model.definition import StageDefinition
from msplan.random_streams import Stream, generator

MOST_IDLE = 8
MOST_ESCAPES = 3

Point = TypeVar("Point", bound=Any)  # A method's own, with `scale`, `moved` and `is_defined`.


class KktSearch(LocalSearch):
    """A search that ends at a KKT point, with the status `solved`, or at a stationary violation."""

    def __init__(self, job: Job, options: Any) -> None:
        super().__init__(job, options)
        self.solved = solved_status(job)
        self.stall = StallCounter(MOST_IDLE)

    @abstractmethod
    def violated_rows(self) -> list[tuple[str, float]]:
        """Names and excesses, at an infeasible stationary point."""

    def conclude(self, result: Result) -> None:
        conclude_kkt(self, result, self.violated_rows)

    def has_stalled(self, residual: float, has_moved: bool) -> bool:
        """Whether many iterations have neither moved the cost visibly nor halved the residual."""
        is_progress = has_moved or residual < self.stall.reference / 2
        return self.stall.has_stalled(residual, is_progress=is_progress)

    def escape(self, attempt: int, at: Point, drift: Floats | float = 0.0) -> Point:
        """A move off a peak or saddle of the violation, larger at each attempt from 1 on."""

        def move(step: Floats) -> Point | None:
            return moved if (moved := at.moved(step)).is_defined else None

        rng = generator(self.job.seed, Stream.KKT_SEARCH, 0, attempt)
        return escape_saddle(move, at.scale * 10.0 ** (attempt - MOST_ESCAPES), rng, drift) or at


def solved_status(job: Job) -> str:
    return "optimal" if job.model.doubt is None else "local"


def conclude_kkt(
    search: Search, result: Result, violated_rows: Callable[[], list[tuple[str, float]]]
) -> None:
    if search.termination_status == "infeasible":
        result.objective, is_convex = None, search.job.model.doubt is None
        result.details["message"] = _infeasibility(violated_rows(), is_convex)
    elif search.termination_status == "local":
        result.notes.append(ANOTHER_START)
    elif search.termination_status == "stalled":
        result.notes.append(
            "The search stopped making progress before it could confirm a KKT point. Look at "
            "the stationarity and the violation, and compare with the method extensive."
        )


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
    if len(rows) > MOST_NAMED:
        named.append(f"and {len(rows) - MOST_NAMED} more")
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
