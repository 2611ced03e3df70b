"""A trained policy: what it found, and what it decides."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats
from msplan.core.decision_rule import DecisionRule, Stuck
from msplan.core.extensive_form import ExtensiveForm
from msplan.errors import InputError
from msplan.lowering.model import ROOT, LoweredModel
from msplan.model.definition import Block
from msplan.model.model import Model, define
from msplan.policy import inputs, storing, text
from msplan.runs.run import Run
from msplan.tolerances import ROUNDING


class Policy(text.Summarised):
    """Comes from `ms.train` or `ms.load`. Values are in the model's sense: costs, or profits."""

    def __init__(self, run: Run, lowered: LoweredModel | None = None) -> None:
        self._run = run
        self._model = lowered or LoweredModel(run.definition)
        self._lookahead = ExtensiveForm(self._model)

    @property
    def method(self) -> str:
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
        """ "minimize" or "maximize"."""
        return "minimize" if self._run.definition.sign > 0 else "maximize"

    @property
    def iterations(self) -> int:
        return len(self._run.log)

    @property
    def seconds(self) -> float:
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
        """The distance from `bound` to `objective`, relative to the larger."""
        return self._gap_to(self._run.result.objective)

    def _gap_to(self, cost: float | None) -> float | None:
        if (bound := self._run.result.bound) is None or cost is None:
            return None
        return max(cost - bound, 0.0) / max(abs(cost), abs(bound), 1e-9)

    def _signed(self, cost: float | None) -> float | None:
        return None if cost is None else self._run.definition.sign * float(cost) + 0.0

    @property
    def details(self) -> dict[str, Any]:
        """What the method has to add, such as its solves or its stationarity."""
        return dict(self._run.result.details)

    @property
    def notes(self) -> list[str]:
        return list(self._run.result.notes)

    @cached_property
    def log(self) -> pd.DataFrame:
        """A row an iteration: iteration, seconds, bound, and the method's own columns."""
        empty: dict[str, list] = {"iteration": [], "seconds": [], "bound": []}
        return pd.DataFrame(self._run.log or empty, dtype=float).astype({"iteration": int})

    @cached_property
    def first_stage(self) -> dict[str, Floats]:
        """Every variable and outgoing state; with a row an outcome if that stage has several."""
        model, decided = self._model, []
        for node, _ in model.graph.root:
            outcomes = model.definition.stages[node].outcomes
            initial = np.tile(model.initial[model.links[ROOT].picks[node]], (len(outcomes), 1))
            decided.append((len(outcomes), self._decisions(node, initial, outcomes)))
        shapes = {name: x.shape[1:] for _, named in decided for name, x in named.items()}
        joined = {
            name: np.concatenate(
                [
                    named[name] if name in named and named[name].shape[1:] == shape
                    else np.full((count, *shape), np.nan)
                    for count, named in decided
                ]
            )
            for name, shape in shapes.items()
        }  # fmt: skip
        return {name: x[0, ...] if len(x) == 1 else x for name, x in joined.items()}

    def decide(
        self,
        t: int,
        state: dict[str, Any] | None = None,
        outcome: dict[str, Any] | None = None,
        *,
        regime: int | str | None = None,
    ) -> dict[str, Floats]:
        """Each variable and outgoing state at stage `t`, for any state and any outcome.

        `regime` picks the node where that stage has several. A first stage's `initial` and a
        random with one outcome may be left out.
        """
        definition = self._run.definition
        node = inputs.node_at(definition, t, regime)
        stage = definition.stages[node]
        blocks = stage.incoming if t == 0 else [replace(b, initial=None) for b in stage.incoming]
        incoming = inputs.read_state(definition, blocks, state, stage.title)
        outcomes = inputs.read_outcome(stage, incoming, outcome)
        decided = self._decisions(node, incoming[None], outcomes[None])
        return {name: values[0, ...] for name, values in decided.items()}

    def cost_to_go(
        self, t: int, state: dict[str, Any], *, regime: int | str | None = None
    ) -> float:
        """The cuts' bound on the value of all that follows stage `t`, at this outgoing state.

        It is taken before the discount.
        """
        definition = self._run.definition
        node = inputs.node_at(definition, t, regime)
        stage, symbols = definition.stages[node], self._model.links[node].symbols
        if not self._model.children(node):
            return 0.0
        if node not in self._run.result.costs_to_go:
            raise InputError(f"The method {self.method} makes no cuts. Train with sddp or dasc.")
        blocks = [block for block in stage.outgoing.values() if block.first in symbols]
        values = np.zeros(stage.tape.size)
        places = np.concatenate([symbols[:0], *(block.indices for block in blocks)])
        values[places] = inputs.read_state(definition, blocks, state, stage.title)
        return definition.sign * self._run.result.costs_to_go[node].value(values[symbols]) + 0.0

    def _decisions(self, node: int, incoming: Floats, outcomes: Floats) -> dict[str, Floats]:
        stage, result = self._run.definition.stages[node], self._run.result
        if result.decision is not None and node == self._model.graph.root[0][0]:
            # The stored decision answers only the state and outcome that it was made for.
            usual = np.allclose(incoming, self._model.initial) and np.allclose(
                outcomes, stage.outcomes
            )
            if not usual and self.method != "extensive":
                raise InputError(
                    "This policy's first stage is fixed. Train again to change its data."
                )
            result = result if usual else replace(result, decision=None)
        rule = DecisionRule(self._model, result, self._run.settings["solver"], 0, self._lookahead)
        try:
            symbols = rule.decide(node, incoming, outcomes, None).symbols
        except Stuck as stuck:
            raise stuck.failure.error() from None
        symbols = np.where(np.abs(symbols) < ROUNDING, 0.0, symbols)
        return {
            block.name: symbols[block.span].T.reshape(len(incoming), *block.shape) + 0.0
            for block in stage.variables
        }

    def save(self, folder: storing.Folder, *, overwrite: bool = False) -> None:
        """Write a run folder that `ms.load` opens. An existing run is kept unless `overwrite`."""
        with storing.writer(folder, overwrite=overwrite) as writer:
            writer.write(self._run)

    @property
    def _first_stage_weights(self) -> Floats:
        stages = self._model.definition.stages
        return np.concatenate([p * stages[n].probabilities for n, p in self._model.graph.root])

    def _first_stage_means(self) -> list[tuple[Block, Floats]]:
        """For showing: over that stage's outcomes, with what is within the solvers' tolerance of
        zero as zero."""
        stages, weights = self._model.definition.stages, self._first_stage_weights
        blocks = {b.name: b for node, _ in self._model.graph.root for b in stages[node].variables}
        means = {
            name: np.tensordot(weights, values, 1) if len(weights) > 1 else values
            for name, values in self.first_stage.items()
        }
        sizes = {name: np.nanmax(np.abs(mean), initial=1) for name, mean in means.items()}
        # Capped, since one array may hold money and the next one shares.
        shared = min(max(sizes.values(), default=1), 1000)
        return [
            (blocks[name], np.where(np.abs(mean) < 1e-9 * max(sizes[name], shared), 0.0, mean))
            for name, mean in means.items()
        ]

    def _first_stage_facts(self, most: int = 12) -> text.Facts:
        means = self._first_stage_means()
        facts = [(block.name, text.values(mean, block.labels)) for block, mean in means[:most]]
        left = len(means) - most
        return facts + [("...", f"and {left:,} more")] * (left > 0)

    def _first_stage_title(self) -> str:
        count = len(self._first_stage_weights)
        return "First stage" + f", as a mean over its {count:,} outcomes" * (count > 1)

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
        if self.gap is not None:
            ends = [text.percent(self._gap_to(end) or 0.0) for end in result.interval or ()]
            facts.append(
                (
                    "gap",
                    text.percent(self.gap) + " (95%: {} to {})".format(*ends)
                    if ends
                    else text.percent(self.gap),
                )
            )
        facts.append(("iterations", f"{self.iterations:,} in {self.seconds:,.2f} s"))
        facts += text.details(result.details)
        title = f"Policy by {self.method}" + (
            f", picked because {self.reason}" if self.reason else ""
        )
        return title, facts, [*filter(None, [result.details.get("message")]), *self.notes]


def load(folder: storing.Folder, model: Model | None = None) -> Policy:
    """Open a saved run. That runs no code from it.

    Give the `model` again only to draw fresh samples from your own `draw` functions.
    """
    run = storing.read(folder)
    if model is not None:
        definition = define(model, run.settings["seed"])
        storing.require_same_model(run.definition, definition, "Give the same file and settings.")
        run = replace(run, definition=definition)
    return Policy(run)
