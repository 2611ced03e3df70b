"""The contract between `train` and every method, multistage or two-stage.

All values here are costs: `train` flips the sign of `SIGNED` entries for a model that maximises.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.model import LoweredModel
from msplan.model.definition import ModelDefinition
from msplan.parallel.executor import Executor

if TYPE_CHECKING:
    from msplan.core.cost_to_go import CostToGo

SIGNED = ("bound", "objective", "simulated")
ANOTHER_START = "Another start= may lead to a better local solution."


@dataclass
class Result:
    """What a method has found so far. It is all that a policy, or a resumed run, gets.

    `status` is why it stopped: the reason that `Monitor.record` gave, or one of "optimal" (the gap
    is closed), "gap", "stalled", "local" (a stationary point of a problem not known to be convex)
    and "infeasible" (with `details["message"]`; the command line then exits with 3).

    A policy decides by `costs_to_go`, or takes `decision` in its first stage: a value for each of
    that stage's variable symbols. With neither, it solves the extensive form from each state.
    """

    status: str = "running"
    bound: float | None = None  # Only if proven.
    objective: float | None = None
    interval: tuple[float, float] | None = None  # At 95%, where `objective` is an estimate.
    decision: Floats | None = None
    costs_to_go: "dict[int, CostToGo]" = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # JSON, shown to the user by key.
    memory: dict[str, np.ndarray] = field(default_factory=dict)  # What else resuming needs.
    notes: list[str] = field(default_factory=list)  # Sentences that the user should read.


class Monitor(Protocol):
    iteration: int
    """How many iterations are done, those before a resume included."""

    def record(self, snapshot: Callable[[], Result], **row: float | None) -> str | None:
        """Log one finished iteration and show it; now and then, save `snapshot()`.

        Returns "iterations", "time_limit" or "interrupted" when the method must stop.
        """
        ...

    def must_stop(self) -> str | None:
        """The same answer, for long work between iterations."""
        ...


@dataclass(frozen=True)
class Job:
    """`stops_itself` is False when the user gave `iterations` alone: then run exactly those,
    unless no further iteration is defined. `gap` is relative."""

    model: LoweredModel
    monitor: Monitor
    executor: Executor
    seed: int = 0
    iterations: int | None = None
    time_limit: float | None = None
    gap: float | None = None
    stops_itself: bool = True
    forward_paths: int = 1
    solver: str = "auto"
    resumed: Result | None = None


@dataclass(frozen=True)
class Method:
    """`options` is a frozen dataclass. Its fields' types say how `--option` text is read, and it
    refuses bad values with an `InputError`.

    `refusal` gives the reason why the method does not fit a model, as a clause ("it needs two
    stages"), or None. `takes` names the arguments of `train`, among "gap" and "forward_paths",
    that mean something to the method; the others are refused. `rewrite` changes the model itself,
    where an option asks for that.
    """

    options: type
    refusal: Callable[[LoweredModel, Any], str | None]
    train: Callable[[Job, Any], Result]
    takes: tuple[str, ...] = ()
    rewrite: Callable[[ModelDefinition, Any], ModelDefinition] | None = None
