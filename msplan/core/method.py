"""The contract between `train` and every method, multistage or two-stage.

A method sees costs, in the units of its job's model. `train` restates its `Result`, and the log's
`SIGNED` entries, in the user's units and sense.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.warm_start import WarmStart
from msplan.lowering.model import LoweredModel
from msplan.lowering.scaling import variable_units
from msplan.model.definition import ModelDefinition
from msplan.parallel.executor import Executor

SIGNED = ("bound", "objective", "simulated")
# For the `metadata` of an option: a resumed run may change it; or it holds code, and is not saved.
CHANGEABLE, NOT_SAVED = {"is_changeable": True}, {"is_changeable": True, "is_saved": False}
ANOTHER_START = "Another start= may lead to a better local solution."


@dataclass
class Result:
    """What a method has found so far. It is all that a policy, or a resumed run, gets.

    `status` is why it stopped: the reason that `IterationLog.record` gave, or one of "optimal" (the
    gap is closed), "gap", "stalled", "local" (a stationary point of a problem not known to be
    convex) and "infeasible" (with `details["message"]`; the command line exits with 3).

    A policy decides by `costs_to_go`, or takes `decision` in its first stage: a value for each of
    that stage's variable symbols. With neither, it solves the extensive form from each state.
    Any `decides_by` takes the place of `costs_to_go` in decisions, and gives no bound.
    """

    status: str = "running"
    bound: float | None = None  # Only if proven.
    objective: float | None = None
    interval: tuple[float, float] | None = None  # At 95%, where `objective` is an estimate.
    decision: Floats | None = None
    costs_to_go: dict[int, CostToGo] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # JSON, shown to the user by key.
    memory: dict[str, np.ndarray] = field(default_factory=dict)  # What else resuming needs.
    notes: list[str] = field(default_factory=list)  # Sentences that the user should read.
    decides_by: dict[int, CostToGo] = field(default_factory=dict)

    def in_users_units(self, model: LoweredModel) -> "Result":
        return self._restated(model, 1)

    def in_scaled_units(self, model: LoweredModel) -> "Result":
        return self._restated(model, -1)

    def _restated(self, model: LoweredModel, power: int) -> "Result":
        if model.original is model:
            return self
        cost, decision = model.units.cost**power, self.decision
        if decision is not None:
            first = model.definition.stages[model.graph.root[0][0]]
            decision = decision * variable_units(first) ** power
        nodes = {
            one: node for each in (self.costs_to_go, self.decides_by) for node, one in each.items()
        }
        restated = {
            one: one.in_units(model.outgoing_units(node) ** -power, 1 / cost)
            for one, node in nodes.items()
        }
        return replace(
            self,
            bound=self.bound and cost * self.bound,
            objective=self.objective and cost * self.objective,
            interval=self.interval and (cost * self.interval[0], cost * self.interval[1]),
            decision=decision,
            costs_to_go={node: restated[one] for node, one in self.costs_to_go.items()},
            decides_by={node: restated[one] for node, one in self.decides_by.items()},
        )


class IterationLog(Protocol):
    log: list[dict[str, float | None]]
    """A row an iteration, as the user sees it."""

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
    monitor: IterationLog
    executor: Executor
    seed: int = 0
    iterations: int | None = None
    time_limit: float | None = None
    gap: float | None = None
    stops_itself: bool = True
    forward_paths: int = 1
    solver: str = "auto"
    resumed: Result | None = None
    warm_start: WarmStart | None = None


@dataclass(frozen=True)
class Method:
    """`options` is a frozen dataclass. Its fields' types say how `--option` text is read, and it
    refuses bad values with an `InputError`.

    `refusal` gives the reason why the method does not fit a model, as a clause ("it needs two
    stages"), or None. `takes` names the arguments of `train`, among "gap", "forward_paths"
    and "warm_start", that mean something to the method; the others are refused.
    `rewrite` changes the model itself,
    where an option asks for that. `is_scaled`: the method is given the scaled model.
    """

    options: type
    refusal: Callable[[LoweredModel, Any], str | None]
    train: Callable[[Job, Any], Result]
    takes: tuple[str, ...] = ()
    rewrite: Callable[[ModelDefinition, Any], ModelDefinition] | None = None
    is_scaled: bool = False
