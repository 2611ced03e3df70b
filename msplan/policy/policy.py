"""A trained policy: what it found, and what it decides."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.cut_values import values_at
from msplan.errors import InputError
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.inner_bound.proof import INNER_BOUND
from msplan.model.ending import Ending
from msplan.model.model import Model, define
from msplan.policy import inputs, text
from msplan.policy.cut_table import cut_table, endings
from msplan.policy.outgoing import OutgoingState
from msplan.policy.trained import NO_PLAN, TrainedModel
from msplan.runs.folder import Folder, load_run, require_same_model, save_run
from msplan.runs.run import Run


class Policy(text.Summarised):
    """A trained policy, from `ms.train` or `ms.load`.

    Values are in the model's sense: costs, or profits.
    """

    def __init__(self, run: Run, lowered: LoweredModel | None = None) -> None:
        self._run = run
        self._trained = TrainedModel(run, lowered)

    @property
    def method(self) -> str:
        """The method that trained it."""
        return self._run.method

    @property
    def reason(self) -> str | None:
        """Why `auto` picked the method."""
        return self._run.settings.get("reason")

    @property
    def status(self) -> str:
        """Why training stopped."""
        return self._run.result.status

    @property
    def sense(self) -> str:
        """Either "minimize" or "maximize"."""
        return "minimize" if self._run.definition.sign > 0 else "maximize"

    @property
    def iterations(self) -> int:
        """The number of iterations in the log."""
        return len(self._run.log)

    @property
    def seconds(self) -> float:
        """The time from the start of training to the last iteration."""
        return float(self._run.log[-1]["seconds"] or 0.0) if self._run.log else 0.0

    @property
    def bound(self) -> float | None:
        """A proven bound on the optimal value, or None."""
        return self._signed(self._run.result.bound)

    @property
    def objective(self) -> float | None:
        """The policy's value, exact or estimated, or None if it was not evaluated."""
        return self._signed(self._run.result.objective)

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% interval of `objective`, where that is an estimate."""
        if (interval := self._run.result.interval) is None:
            return None
        low, high = sorted(self._run.definition.sign * float(end) for end in interval)
        return low, high

    @property
    def gap(self) -> float | None:
        """The distance from `bound` to `objective`, relative to the larger.

        Where a risk-averse policy has no `objective`, it is to `details["inner_bound"]`.
        """
        cost = self._run.result.objective
        if cost is None:
            cost = self._signed(self._run.result.details.get(INNER_BOUND))
        return None if cost is None else self._trained.gap_to(cost)

    def _signed(self, cost: float | None) -> float | None:
        return None if cost is None else self._run.definition.sign * float(cost) + 0.0

    @property
    def details(self) -> dict[str, Any]:
        """What the method has to add, such as its solves or its stationarity."""
        return dict(self._run.result.details)

    @property
    def notes(self) -> list[str]:
        """Sentences that you should read."""
        return list(self._run.result.notes)

    @cached_property
    def log(self) -> pd.DataFrame:
        """A row an iteration: iteration, seconds, bound, and the method's own columns."""
        empty: dict[str, list] = {"iteration": [], "seconds": [], "bound": []}
        return pd.DataFrame(self._run.log or empty, dtype=float).astype({"iteration": int})

    @property
    def first_stage(self) -> dict[str, Floats]:
        """Every variable and outgoing state; with a row an outcome if that stage has several."""
        return self._trained.first_stage

    def decide(
        self,
        t: int,
        state: dict[str, Any] | None = None,
        outcome: dict[str, Any] | None = None,
        *,
        regime: int | str | None = None,
        duals: bool = False,
    ) -> dict[str, Floats]:
        """Decide one stage, for any state and any outcome.

        Parameters
        ----------
        t : int
            The stage, from 0.
        state : dict, optional
            The incoming states by name. In stage 0, one that is left out has its `initial`.
        outcome : dict, optional
            The randoms by name. One that has a single outcome may be left out.
        regime : int or str, optional
            The node, where that stage has several. By default, the one nearest to the outcome.
        duals : bool
            Add each named constraint's dual, under a key such as "water.dual".

        Returns
        -------
        dict
            Each variable and outgoing state, by name. It can be the next stage's `state`.

        Examples
        --------
        >>> print(policy.decide(2, {"volume": 60}, {"inflow": 40})["fuel"].round())
        50.0
        """
        definition = self._run.definition
        node = inputs.node_at(definition, t, regime, {} if outcome is None else outcome)
        stage = definition.stages[node]
        blocks = stage.incoming if t == 0 else [replace(b, initial=None) for b in stage.incoming]
        incoming = inputs.read_state(definition, blocks, state, stage.title)
        outcomes = inputs.read_outcome(stage, incoming, outcome, definition.graph.series or ())
        decided = self._trained.decisions(node, incoming[None], outcomes[None], duals=duals)
        return {name: values[0, ...] for name, values in decided.items()}

    def cost_to_go(self, t: int, state: Any, *, regime: int | str | None = None) -> Any:
        """The cuts' bound on the value of all that follows a stage, before the discount.

        Parameters
        ----------
        t : int
            The stage, from 0.
        state : dict or DataFrame
            The outgoing states by name. For many, give each value a first axis, or give a
            DataFrame with a column for each state element: the result is then an array.
        regime : int or str, optional
            The node, where that stage has several.

        Examples
        --------
        >>> round(policy.cost_to_go(0, {"volume": 200}))
        3333
        """
        function, _, states, is_many = self._at_states(t, state, regime)
        values = self._run.definition.sign * values_at(function, states) + 0.0
        return values if is_many else float(values[0])

    def marginal_values(
        self, t: int, state: Any, *, regime: int | str | None = None
    ) -> dict[str, Floats]:
        """What one more unit of each outgoing state saves or earns, before the discount.

        At a state's upper bound it is the last unit's value. These are the cuts' slopes, which are
        accurate only where training went: for a whole range of levels, use `ms.value_table`.

        Parameters
        ----------
        t, state, regime
            As for `cost_to_go`.

        Examples
        --------
        >>> print(policy.marginal_values(1, {"volume": 120})["volume"].round())
        50.0
        """
        function, outgoing, states, is_many = self._at_states(t, state, regime)
        found = {}
        for block, places in outgoing.places.items():
            values = np.column_stack(
                [outgoing.marginal_values(function, states, x) for x in places]
            )
            found[block.name] = values.reshape(
                (len(states), *block.shape) if is_many else block.shape
            )
        return found

    def _at_states(
        self, t: int, state: Any, regime: int | str | None
    ) -> tuple[CostToGo, OutgoingState, Floats, bool]:
        definition = self._run.definition
        node = inputs.node_at(definition, t, regime)
        model, stage = self._trained.model, definition.stages[node]
        if model.children(node):
            (source := self._trained.with_cuts).require_cuts()
            function, outgoing = source.result.costs_to_go[node], OutgoingState.of(model, node)
        else:  # Nothing follows, so whichever states are given are worth nothing.
            outgoing = OutgoingState.unread(stage, inputs.given_states(stage, state))
            function = CostToGo(np.empty((0, len(outgoing.names))), 0.0)
        states, is_many = inputs.read_states(definition, outgoing.places, state, stage.title)
        return function, outgoing, states, is_many

    def cuts(self) -> pd.DataFrame:
        """A row a cut: `t`, `regime`, `kind`, `intercept`, and a slope for each state element.

        `cost_to_go` is the largest `intercept + slopes @ state` of a node's optimality cuts, or
        the least when maximising. A feasibility cut holds that sum to at most 0, or at least 0.

        Examples
        --------
        >>> list(policy.cuts().columns)
        ['t', 'regime', 'kind', 'intercept', 'volume']
        """
        return cut_table(self._trained.with_cuts)

    def _ending(self, t: int) -> dict[int, Ending]:
        """For `Model.end_with`."""
        return endings(self._trained.with_cuts, t)

    def save(self, folder: Folder, *, overwrite: bool = False) -> None:
        """Write a run folder that `ms.load` opens.

        Parameters
        ----------
        folder : str or Path
            A new or empty folder.
        overwrite : bool
            Replace a run that is there.

        Examples
        --------
        >>> policy.save("runs/dam")
        """
        if not self._trained.has_plan:
            raise InputError(NO_PLAN)
        save_run(self._run, folder, overwrite=overwrite)

    def _summary(self) -> tuple[str, text.Facts, list[str]]:
        result, definition = self._run.result, self._run.definition
        value = "cost" if definition.sign > 0 else "profit"
        value = f"{'expected' if definition.is_risk_neutral else 'risk-adjusted'} {value}"
        facts = [("status", text.STATUS.get(self.status, self.status))]
        if self.bound is not None:
            of_what = f", on the {value}" * (not definition.is_risk_neutral)
            side = "lower" if definition.sign > 0 else "upper"
            facts.append((f"{side} bound", text.number(self.bound) + of_what))
        if self.objective is not None:
            facts.append((value, text.estimate(self.objective, self.interval)))
        details = self.details
        if (inner := details.pop(INNER_BOUND, None)) is not None:
            side = "upper" if definition.sign > 0 else "lower"
            facts.append((f"{side} bound", f"{text.number(inner)}, the inner bound"))
        if self.gap is not None:
            ends = [text.percent(self._trained.gap_to(end) or 0.0) for end in result.interval or ()]
            interval = f" (95%: {ends[0]} to {ends[1]})" if ends else ""
            facts.append(("gap", text.percent(self.gap) + interval))
        facts.append(("iterations", f"{self.iterations:,} in {self.seconds:,.2f} s"))
        facts += text.details(details)
        title = f"Policy by {self.method}" + (
            f", picked because {self.reason}" if self.reason else ""
        )
        return title, facts, [*filter(None, [result.details.get("message")]), *self.notes]


def trained(policy: Policy) -> TrainedModel:
    """The door to a policy's internals for the other rooms. It is no part of the public API."""
    return policy._trained


def load(folder: Folder, model: Model | None = None) -> Policy:
    """Open a saved run as a policy. That runs no code from it.

    Parameters
    ----------
    folder : str or Path
        The run's folder.
    model : Model, optional
        The same model again. It is needed only for your own `draw` functions or risk measure.

    Examples
    --------
    >>> policy.save("runs/dam")
    >>> round(ms.load("runs/dam").bound)
    8333
    """
    run = load_run(folder)
    if model is not None:
        definition = define(model, run.settings["seed"])
        require_same_model(run.definition, definition, "Give the same file and settings.")
        run = replace(run, definition=definition)
    return Policy(run)
