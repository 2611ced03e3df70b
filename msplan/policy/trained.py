"""What stands behind a `Policy`, for the rooms that simulate it and report on it."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.core.decision_rule import DecisionRule, Stuck
from msplan.core.extensive_form import ExtensiveForm
from msplan.core.gap import relative_gap
from msplan.core.method import Job, Result
from msplan.core.sample_paths import sampled_paths
from msplan.deadline import GRACE_SECONDS, Deadline, Stopped
from msplan.errors import InputError
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.scaling import variable_units
from msplan.methods.registry import as_solved_by, method_named, options_for, refusal
from msplan.methods.sddp.saddle_cuts import kind_of_states
from msplan.methods.sddp.sweeps import visited_states
from msplan.model.definition import Block
from msplan.model.tape import Op
from msplan.parallel.executor import SerialExecutor
from msplan.policy.inputs import DUAL
from msplan.policy.monitor import Monitor
from msplan.runs.run import Run
from msplan.tolerances import NEGLIGIBLE, ROUNDING

_logger = logging.getLogger("msplan")
NO_PLAN = "Training was stopped before it had any plan or bound. Give it more time."
_VISITING_PATHS = 200  # Their mean state is then known to within a tenth of its spread.
_CYCLES = 5  # Of an infinite horizon, so that the start is not all that the paths show.


class TrainedModel:
    """A run, with the means to solve its stages as its training did.

    `definition` and `result` are in the user's units. `model` is in those of the solves.
    """

    def __init__(self, run: Run, model: LoweredModel | None = None) -> None:
        self.run, self.definition, self.result = run, run.definition, run.result
        self.has_plan = NO_PLAN not in run.result.notes
        if model is not None:
            self.model = model

    @cached_property
    def model(self) -> LoweredModel:
        return as_solved_by(self.run.method, LoweredModel(self.definition))

    @cached_property
    def lookahead(self) -> ExtensiveForm:
        return ExtensiveForm(self.model)

    @cached_property
    def _scaled_result(self) -> Result:
        return self.result.in_scaled_units(self.model)

    def gap_to(self, cost: float) -> float | None:
        """From the bound to this cost."""
        bound = self.result.bound
        return None if bound is None else relative_gap(bound, cost, self.model.units.cost)

    def decision_rule(self, solves: int = 0, *, is_first_stored: bool = True) -> DecisionRule:
        """With fresh solvers: training's own kind, unless so many `solves` repay a compile."""
        if not self.has_plan:
            raise InputError(NO_PLAN)
        settings, result = self.run.settings, self._scaled_result
        gap = settings["gap"] if self.run.method == "extensive" else None
        return DecisionRule(
            self.model,
            result if is_first_stored else replace(result, decision=None),
            self.lookahead,
            solver=settings["solver"],
            workload=max(int(result.memory.get("workload", [0])[0]), solves),
            gap=gap or settings.get("options", {}).get("integer_gap", 0.0),
            **({"nodes": int(result.memory["nodes"][0])} if "nodes" in result.memory else {}),
        )

    @cached_property
    def with_cuts(self) -> "TrainedModel":
        """Itself; or, where `auto` solved the tree whole although cuts fit it, a run of `sddp`."""
        run, options = self.run, options_for("sddp", {})
        was_picked = run.method == "extensive" and "reason" in run.settings and self.has_plan
        if not was_picked or not any(map(self.model.children, self.definition.reachable)):
            return self
        if refusal("sddp", model := as_solved_by("sddp", self.model), options):
            return self
        _logger.info("The tree was solved whole, so sddp now trains cuts for it.")
        monitor = Monitor([], 1.0, Deadline(None), iterations=None, show=None, save=None)
        job = Job(
            model, monitor, SerialExecutor(), run.settings["seed"], solver=run.settings["solver"]
        )
        result = method_named("sddp").train(job, options).in_users_units(model)
        settings: dict[str, Any] = run.settings | {"gap": None, "options": {}}
        return TrainedModel(Run(self.definition, "sddp", settings, [], result), model)

    def require_cuts(self) -> None:
        if not self.has_plan:
            raise InputError(NO_PLAN)
        if not any(map(self.model.children, self.definition.reachable)):
            raise InputError("The model has one stage, so it has no cost-to-go and no cuts.")
        if not self.result.costs_to_go:
            raise InputError(
                f"The method {self.run.method} makes no cuts. Train with sddp or dasc."
            )

    def require_plain_cuts(self, purpose: str) -> None:
        self.require_cuts()
        if self.model.has_processes:
            raise InputError(
                f"{purpose} is not supported with {kind_of_states(self.model)}, whose cuts act "
                "only together. policy.cost_to_go and policy.marginal_values give their values."
            )

    @cached_property
    def visited(self) -> dict[int, Floats]:
        """By node, the outgoing state of each of some simulated paths."""
        graph = self.definition.graph
        depths = _CYCLES * (graph.nodes[-1].t + 1) if graph.is_cyclic else None
        seed = self.run.settings["seed"]
        paths = sampled_paths(self.definition, seed, 0, depths, fresh=False, count=_VISITING_PATHS)
        return visited_states(self.decision_rule(), paths)

    def decisions(
        self, node: int, incoming: Floats, outcomes: Floats, *, duals: bool = False
    ) -> dict[str, Floats]:
        """Each variable by name, with a row for each row of `incoming` and `outcomes`."""
        stage, original = self.definition.stages[node], self.model.original
        is_usual = True
        if self.result.decision is not None and node == original.graph.root[0][0]:
            # The stored decision answers only the state and outcome that it was made for.
            given, usual = (
                np.append(incoming, outcomes),
                np.append(original.initial, stage.outcomes),
            )
            is_usual = np.allclose(given, usual, atol=0)
            if not (is_usual or self.run.method == "extensive" or self.result.costs_to_go):
                raise InputError(
                    "This policy's first stage is fixed. Train again to change its data."
                )
        rule = self.decision_rule(is_first_stored=is_usual)
        try:
            decided = rule.decide(node, incoming, outcomes, None)
        except Stuck as stuck:
            raise stuck.failure.error() from None
        symbols = decided.symbols
        symbols[np.abs(symbols) < ROUNDING * self._units(node)[:, None]] = 0.0
        named = {
            block.name: symbols[block.span].T.reshape(len(incoming), *block.shape) + 0.0
            for block in stage.variables
        }
        if duals:
            ends = np.cumsum([block.size for block in stage.constraints], dtype=int)
            parts = np.split(self.definition.sign * decided.duals + 0.0, ends, axis=1)
            for block, part in zip(stage.constraints, parts, strict=False):
                if block.name:
                    named[block.name + DUAL] = part.reshape(len(incoming), *block.shape)
        return named

    def _units(self, node: int) -> Floats:
        """Of each symbol that is a variable, and else 0."""
        stage = self.model.definition.stages[node]
        units = np.zeros(stage.tape.size)
        units[stage.tape.symbols(Op.VARIABLE)] = variable_units(stage)
        return units

    @cached_property
    def first_stage(self) -> dict[str, Floats]:
        """If the run was stopped, a search with integers may be one that never ends. It then
        gets a moment, and gives its best point; with none, the result is empty."""
        stages = [self.definition.stages[node] for node in self.definition.reachable]
        is_stopped = self.result.status in ("time_limit", "interrupted")
        if not (is_stopped and any(stage.integer.any() for stage in stages)):
            return self._solved_first_stage()
        with Deadline(GRACE_SECONDS), suppress(Stopped):
            return self._solved_first_stage()
        return {}

    def _solved_first_stage(self) -> dict[str, Floats]:
        original, decided = self.model.original, []
        for node, _ in original.graph.root if self.has_plan else ():
            outcomes = self.definition.stages[node].outcomes
            initial = np.tile(
                original.initial[original.links[ROOT].picks[node]], (len(outcomes), 1)
            )
            decided.append((len(outcomes), self.decisions(node, initial, outcomes)))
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

    @property
    def first_stage_weights(self) -> Floats:
        stages = self.definition.stages
        return np.concatenate([p * stages[n].probabilities for n, p in self.definition.graph.root])

    def first_stage_means(self) -> list[tuple[Block, Floats]]:
        """For showing: over that stage's outcomes, with the solvers' noise as zero."""
        weights, means = self.first_stage_weights, {}
        for node, _ in self.definition.graph.root if self.first_stage else ():
            units = self._units(node)
            for block in self.definition.stages[node].variables:
                values = self.first_stage[block.name]
                mean = np.tensordot(weights, values, 1) if len(weights) > 1 else values
                noise = (
                    10
                    * NEGLIGIBLE
                    * np.nanmax(np.append(np.abs(mean) / 10, units[block.span]), initial=0)
                )
                means[block.name] = block, np.where(np.abs(mean) < noise, 0.0, mean)
        return list(means.values())
