"""A run of the engine: lanes that cut, the merged cuts, and the policy's evaluation."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.core.decision_rule import DecisionRule, Stuck
from msplan.core.degeneracy import cost_perturbations
from msplan.core.method import Job, Result
from msplan.core.rollout import TreeNodes, nested_value, rollout
from msplan.core.sample_paths import every_path, tree_size
from msplan.core.statistics import mean_interval
from msplan.errors import InputError, SolverError, warn
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Program
from msplan.methods.sddp.backward_pass import Setup, check_users_bound
from msplan.methods.sddp.cuts import Cut, CutBatch
from msplan.methods.sddp.stopping_rules import Evaluation
from msplan.methods.sddp.worker import IterationRequest, SddpWorker, Trial

_MOST_REVISITS = 300
STEP_OVERHEAD = 10  # What a step costs besides its solves, in linear solves.


class Training:
    """Lanes see each other's cuts an iteration late, and `costs_to_go` takes them in lane order."""

    def __init__(self, job: Job, setup: Setup) -> None:
        self._job = job
        self._setup = setup
        self.costs_to_go = {
            name: cost_to_go.copy() for name, cost_to_go in setup.costs_to_go.items()
        }
        slowest = max(effort(stage.program) for stage in job.model.stages.values())
        solves = solves_an_iteration(job.model, overhead=STEP_OVERHEAD / slowest)
        self.iteration_effort = slowest * solves * job.forward_paths
        self._lanes = job.executor.spawn(partial(SddpWorker, setup), job.forward_paths)
        if job.executor.size > job.forward_paths:
            warn(
                f"Each worker takes whole forward paths, so only {job.forward_paths} of the "
                f"{job.executor.size} have work. Set forward_paths to {job.executor.size}."
            )
        self._news: list[list[CutBatch]] = [[] for _ in range(job.forward_paths)]
        self._revisit: list[Trial] = []
        self._evaluation: Evaluation | None = None
        memory = job.resumed.memory if job.resumed else {}
        self.bounds: list[float] = list(map(float, memory.get("bounds", ())))
        self.residuals: list[float] = list(map(float, memory.get("residuals", ())))
        self.sizes: list[float] = list(map(float, memory.get("sizes", ())))
        self.fruitless = 0
        self.exact_cost = _exact_cost(job.model) / job.forward_paths

    def iterate(self) -> dict[str, float | None]:
        lanes = self._job.forward_paths
        reports = self._ask(SddpWorker.advance, [self._revisit, *[[]] * (lanes - 1)], [0] * lanes)
        self._revisit, self._evaluation = [], None
        has_cut = any(report.cuts.node_groups for report in reports)
        self.fruitless = 0 if has_cut else self.fruitless + 1
        for number, report in enumerate(reports):
            report.cuts.add_to(self.costs_to_go)
            for news in self._news[:number] + self._news[number + 1 :]:
                news.append(report.cuts)
        self.bounds.append(max([*self.bounds[-1:], *(report.bound for report in reports)]))
        self.residuals.append(sum(report.residual for report in reports) / lanes)
        self.sizes.append(sum(report.size for report in reports) / lanes)
        cost = sum(report.cost for report in reports) / lanes
        return {"bound": self.bounds[-1], "simulated": None if np.isnan(cost) else cost}

    def _ask(self, method: Any, revisits: list[list[Trial]], paths: list[int]) -> list:
        iteration = self._job.monitor.iteration
        orders = [
            IterationRequest(iteration, *parts)
            for parts in zip(self._news, revisits, paths, strict=True)
        ]
        self._news = [[] for _ in orders]
        return self._lanes.run(
            method, orders, lambda at: replace(orders[at], news=[CutBatch.of(self._all_cuts())])
        )

    def _all_cuts(self) -> list[Cut]:
        """Those that a lane built anew lacks."""
        return [
            Cut(name, cost_to_go.cuts.coefficients[row], cost_to_go.cuts.intercepts[row])
            for name, cost_to_go in self.costs_to_go.items()
            for row in range(self._setup.costs_to_go[name].cuts.count, cost_to_go.cuts.count)
        ]

    def estimate(self, paths: int) -> Evaluation | None:
        """With no paths, this only brings the bound up to date with every lane's cuts."""
        lanes = self._job.forward_paths
        replies = self._ask(SddpWorker.estimate, [[]] * lanes, [-(-paths // lanes)] * lanes)
        bound, gaps = replies[0][0], np.concatenate([gaps for _, gaps in replies])
        self.bounds[-1] = max(self.bounds[-1], bound)
        if len(gaps) and np.isfinite(gaps).all():
            low, high = mean_interval(bound + gaps)
            self._check_bound_against(high)
            mean = max(bound + float(gaps.mean()), bound)
            # Near the optimum few paths have any gap, and Student's interval is then too short.
            high = max(high, mean + self._unseen(gaps))
            high = max(high, mean + self.scout(paths, high - mean))
            if high < np.inf:
                self._evaluation = Evaluation(mean, (max(low, bound), high))
        return self._evaluation

    def _unseen(self, gaps: Floats) -> float:
        """The rule of three: 3 in n paths may have a gap as large as any met lately."""
        lately = np.array(self.residuals[len(self.residuals) // 2 :])
        lately = lately[np.isfinite(lately)] * self._job.forward_paths
        count = len(gaps) + len(lately) * self._job.forward_paths
        return 3 * float(np.append(lately, gaps).max(initial=0)) / count

    def scout(self, paths: int, allowed: float) -> float:
        """The gap found after outcomes that are too rare for so many paths. If that is more than
        `allowed`, the next iteration cuts there."""
        lanes = self._job.forward_paths
        missed, trials = self._ask(SddpWorker.scout, [[]] * lanes, [paths, *[0] * (lanes - 1)])[0]
        self._revisit = trials if missed > allowed else []
        return missed

    def evaluate_exactly(self) -> Evaluation | None:
        """By solvers started afresh, as a simulation's are, so that both break ties alike."""
        if (walked := self._walk_tree()) is None:
            return None
        objective, tree, size = walked
        for nodes in tree:
            check_users_bound(self._job.model, nodes.node, float(nodes.later.min()))
        self._check_bound_against(objective)
        self._revisit = _worst_cut(tree, 1e-10 * (abs(objective) + size))
        self._evaluation = Evaluation(objective, None, size)
        return self._evaluation

    def has_costly_ties(self, allowed: float) -> bool:
        """Whether breaking ties otherwise leaves a larger gap. The next iteration cuts there."""
        for pair in cost_perturbations(self._job.model):
            states = []
            for cost_perturbation in pair:
                if (walked := self._walk_tree(cost_perturbation)) is None:
                    return True
                objective, tree, _ = walked
                if objective - self.bounds[-1] > allowed and (loose := _worst_cut(tree, allowed)):
                    self._revisit = loose
                    return True
                states.append(np.concatenate([np.empty(0), *(n.outgoing.ravel() for n in tree)]))
            if np.allclose(states[0], states[1], rtol=1e-9, atol=0):
                break
        return False

    def _walk_tree(
        self, cost_perturbation: Floats | None = None
    ) -> tuple[float, list[TreeNodes], float] | None:
        """The policy's value, its tree, and its costs' size. None if it gets stuck, and the next
        iteration then cuts on the way there."""
        model, setup = self._job.model, self._setup
        paths = every_path(model.definition)
        rule = DecisionRule(
            model, self.result(), setup.solver, setup.workload, cost_perturbation=cost_perturbation
        )
        steps = []
        try:
            for step in rollout(rule, paths):
                steps.append(replace(step, decisions=replace(step.decisions, symbols=np.empty(0))))
        except Stuck:
            deepest = [step for step in steps if step.depth >= steps[-1].depth - 1]
            trials = [(s.node, x) for s in deepest if model.children(s.node) for x in s.outgoing]
            self._revisit = trials[:: -1 - len(trials) // (3 * _MOST_REVISITS)]
            return None
        assert paths.probabilities is not None
        size = sum(paths.probabilities[s.paths] @ np.abs(s.decisions.cost[s.rows]) for s in steps)
        return *nested_value(model, paths, steps), float(size)

    def _check_bound_against(self, objective: float) -> None:
        if self.bounds[-1] - objective > 1e-6 * max(abs(objective), self.sizes[-1], 1.0):
            model = self._job.model
            bound, value = (model.definition.sign * x for x in (self.bounds[-1], objective))
            fact = f"The bound, {bound:.10g}, passed the policy's own value, {value:.10g}"
            if model.graph.is_cyclic and model.definition.bound is not None:
                raise InputError(f"{fact}: a future value broke the model's bound=. Loosen it.")
            if self._setup.user_assumption:
                raise InputError(f"{fact}, so {self._setup.user_assumption} does not hold.")
            raise SolverError(
                f"{fact}, so the solvers lost digits. Choose units in which the costs, their "
                "slopes and the quantities lie between 0.001 and 1,000,000; see `msplan check`."
            )

    def finish(self, paths: int) -> None:
        """Evaluate the last policy, on `paths` if need be. With none, only if that is cheap."""
        if self._job.forward_paths > 1:
            self.estimate(0)
        if self._evaluation is not None:
            return
        if self.exact_cost < (np.inf if paths else max(len(self.bounds) / 5, 5)):
            self.evaluate_exactly()
        elif paths and self._job.model.definition.is_risk_neutral:
            self.estimate(paths)

    def counts(self) -> Counter[str]:
        return sum(self._lanes.run(SddpWorker.counts, [None] * self._job.forward_paths), Counter())

    def result(self) -> Result:
        node_groups, evaluation = self._setup.node_groups, self._evaluation
        return Result(
            bound=self.bounds[-1],
            objective=evaluation.objective if evaluation else None,
            interval=evaluation.interval if evaluation else None,
            costs_to_go={
                n: self.costs_to_go[f.name]
                for n, f in node_groups.items()
                if f.name in self.costs_to_go
            },
            memory={
                "bounds": np.array(self.bounds),
                "residuals": np.array(self.residuals),
                "sizes": np.array(self.sizes),
                "workload": np.array([self._setup.workload]),
            },
        )


def _worst_cut(tree: list[TreeNodes], negligible: float) -> list[Trial]:
    """The tree's states at which the cuts fall furthest short, latest first."""
    found = {
        (nodes.node, nodes.outgoing[row].tobytes()): (nodes.shortfall[row], nodes, row)
        for nodes in tree
        for row in np.argsort(-nodes.shortfall)[:_MOST_REVISITS]
        if nodes.shortfall[row] > negligible
    }
    worst = sorted(found.values(), key=lambda entry: -entry[0])[:_MOST_REVISITS]
    worst.sort(key=lambda entry: -entry[1].depth)
    return [(nodes.node, nodes.outgoing[row].copy()) for _, nodes, row in worst]


def solves_an_iteration(model: LoweredModel, overhead: float = 0.0) -> float:
    """`overhead` is added for each step."""
    by_time: dict[int, list[int]] = {}
    for node in model.stages:
        children = sum(len(model.stages[child].table) for child, _ in model.children(node))
        by_time.setdefault(model.graph.nodes[node].t, []).append(1 + children)
    first = sum(len(model.stages[node].table) for node, _ in model.graph.root)
    solves = sum(overhead + sum(counts) / len(counts) for counts in by_time.values())
    laps = 1 + 1 / (1 - model.definition.discount) / len(by_time) if model.graph.is_cyclic else 1
    return first + solves * laps


def effort(program: Program) -> int:
    """Roughly how much slower than a linear stage's this one's solves are."""
    if program.nonlinear is not None or program.is_integer:
        return 300
    return 5 if program.is_quadratic else 1


def _exact_cost(model: LoweredModel) -> float:
    definition = model.definition
    efforts = [0] * len(definition.stages)
    for node, stage in model.stages.items():
        efforts[node] = effort(stage.program) * max(stage.definition.tape.size, 100)
    cost = tree_size(definition) / solves_an_iteration(model)
    return cost if cost <= 10 or tree_size(definition, efforts) <= 1e7 else np.inf
