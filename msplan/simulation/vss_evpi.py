"""What uncertainty costs: the value of the stochastic solution, and of perfect information."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from msplan.arrays import Floats
from msplan.core.extensive_form import ExtensiveForm
from msplan.core.failures import Failure
from msplan.core.method import Result
from msplan.core.sample_paths import ENDED, UNLISTED, Paths
from msplan.core.statistics import mean_interval
from msplan.errors import InfeasibleError, InputError
from msplan.lowering.model import ROOT, LoweredModel
from msplan.methods.registry import as_solved_by
from msplan.model.definition import Random
from msplan.policy import text
from msplan.policy.policy import Policy, trained
from msplan.policy.trained import TrainedModel
from msplan.simulation.simulate import Plan, chunk_size, follow, planned_paths
from msplan.simulation.subject import Subject
from msplan.solvers.stage_solver import StageSolver
from msplan.validation import brief

FEW_PATHS = 1000
_logger = logging.getLogger("msplan")


@dataclass(frozen=True, repr=False)
class Information(text.Summarised):
    """What uncertainty costs, from `ms.information`. All values are means on the same paths.

    Attributes
    ----------
    policy : float
        The trained policy's value.
    mean_value : float
        The value of planning at each stage as if the future were its mean. It is infinite if that
        runs into an infeasible stage.
    foresight : float
        The value of knowing each path in advance.
    vss, evpi : float
        The policy's gain over planning on means, and foresight's gain over the policy.
    vss_interval, evpi_interval : tuple
        Their paired 95% intervals.
    notes : list of str
        Sentences that you should read.
    """

    policy: float
    mean_value: float
    foresight: float
    vss: float
    vss_interval: tuple[float, float]
    evpi: float
    evpi_interval: tuple[float, float]
    notes: list[str]

    def _summary(self) -> tuple[str, text.Facts, list[str]]:
        facts = [
            ("planning on means", text.number(self.mean_value, 7)),
            ("this policy", text.number(self.policy, 7)),
            ("perfect foresight", text.number(self.foresight, 7)),
            ("value of the stochastic solution", text.estimate(self.vss, self.vss_interval)),
            ("value of perfect information", text.estimate(self.evpi, self.evpi_interval)),
        ]
        return "What uncertainty costs", facts, self.notes


def information(
    policy: Policy, paths: int = 200, seed: int = 0, *, exact: bool = False
) -> Information:
    """The value of the stochastic solution (VSS) and of perfect information (EVPI).

    Parameters
    ----------
    policy : Policy
        Of a model with a finite horizon, and no chance or buffered constraint.
    paths, seed, exact
        The paths, as for `ms.simulate`.

    Examples
    --------
    >>> worth = ms.information(policy, exact=True)
    >>> round(worth.vss), round(worth.evpi)
    (833, 2130)
    """
    plan = Plan(paths, seed, exact)
    if not isinstance(policy, Policy):
        raise InputError(f"Expected a policy from ms.train or ms.load, but got {brief(policy)}.")
    subject = Subject(trained(policy))
    own = follow(subject, plan, 1, None, keep_records=False)
    model, sign = trained(policy).model, trained(policy).definition.sign
    if model.graph.is_cyclic or own.reliability:
        raise InputError(
            "VSS and EVPI need a finite horizon, and no chance or buffered constraint."
        )
    if model.graph.hidden:
        raise InputError("VSS and EVPI are not supported with hidden regimes.")
    if model.has_processes:  # Joined stages hold their prices as variables.
        model = as_solved_by("extensive", model.original)
    solver = trained(policy).run.settings["solver"]
    planner = TrainedModel(replace(trained(policy).run, result=Result()), model)
    planner.lookahead = _MeanFuture(model)
    try:
        on_means = sign * follow(Subject(planner), plan, 1, None, keep_records=False).costs
    except InfeasibleError:
        on_means = np.full(own.paths, np.inf)
    chunks = planned_paths(subject, plan, chunk_size(subject, plan))[2]
    if any(stage.integer.any() for stage in model.definition.stages):
        _logger.info(
            "Solving each of %s paths with foresight, integers included.", f"{own.paths:,}"
        )
    foreseen = np.concatenate([_foreseen(model, part, solver) for part in chunks])

    def mean(costs: Floats) -> float:
        return float(np.average(costs, weights=own.probabilities))

    def gain(paired: Floats) -> tuple[float, tuple[float, float]]:
        is_sure = exact or mean(paired) == np.inf
        return mean(paired), (mean(paired),) * 2 if is_sure else mean_interval(paired)

    costs, foreseen = sign * own.costs, model.units.cost * foreseen
    values = own.mean, sign * mean(on_means), sign * mean(foreseen)
    notes = ["Planning on means runs into an infeasible stage."] * (mean(on_means) == np.inf)
    if any(len(model.children(node)) > 1 for node in model.stages):
        notes.append(
            "Where the graph branches, planning on means averages only the randoms. Other data, "
            "such as a bare stage.data, is the likeliest node's."
        )
    definition = trained(policy).definition
    is_listed = not any(r.sampler for stage in definition.stages for r in stage.randoms)
    if not exact and is_listed and definition.scenario_count <= max(own.paths, FEW_PATHS):
        notes.append(
            f"These are estimates, but the model has only {definition.scenario_count:,.0f} paths. "
            "To weigh them all, give exact=True or --exact."
        )
    return Information(*values, *gain(on_means - costs), *gain(costs - foreseen), notes)


class _MeanFuture(ExtensiveForm):
    """One future: every random at its mean. Children that differ only in their randoms are
    averaged; among others, the likeliest is taken."""

    def branches(self, node: int) -> list[tuple[int, Floats, Floats]]:
        every = super().branches(node)
        if not every:
            return []
        stages = self.model.definition.stages
        likeliest = max(every, key=lambda branch: branch[2].sum())[0]
        layout = [(block.name, block.shape) for block in stages[likeliest].randoms]
        alike = [b for b in every if [(r.name, r.shape) for r in stages[b[0]].randoms] == layout]
        total = sum(probabilities @ outcomes for _, outcomes, probabilities in alike)
        mass = sum(probabilities.sum() for _, _, probabilities in alike)
        return [(likeliest, np.atleast_2d(total / mass), np.ones(1))]


def _foreseen(model: LoweredModel, paths: Paths, solver: str) -> Floats:
    """Each path's least cost, with all its outcomes known at the start."""
    costs, form = np.empty(paths.count), ExtensiveForm(model)
    routes, route_of = np.unique(paths.nodes.T, axis=0, return_inverse=True)
    for number, route in enumerate(routes):
        at, nodes = np.flatnonzero(route_of.ravel() == number), route[route != ENDED].tolist()
        outcomes = np.hstack([_outcomes(model, paths, d, n, at) for d, n in enumerate(nodes)])
        even, width = np.full(len(at), 1 / len(at)), outcomes.shape[1]
        whole_path = Random("path", (width,), (None,), 0, "", outcomes, even, False, None)
        stage = form.lower(replace(form.along(nodes), randoms=(whole_path,)), nodes[0])
        initial = model.initial[model.links[ROOT].picks[nodes[0]]]
        solutions = StageSolver(stage.program, stage.table, solver=solver).solve_all(initial)
        for row in np.flatnonzero(solutions.status)[:1]:
            failure = Failure(stage, solutions.status[row], outcomes[row], initial)
            raise failure.error("That is with the whole path known in advance.")
        costs[at] = solutions.objective
    return costs


def _outcomes(model: LoweredModel, paths: Paths, depth: int, node: int, at: np.ndarray) -> Floats:
    which = paths.listed[depth, at]
    if which[0] != UNLISTED:
        return model.definition.stages[node].outcomes[which]
    return paths.values[depth, node][np.cumsum(paths.nodes[depth] == node)[at] - 1]
