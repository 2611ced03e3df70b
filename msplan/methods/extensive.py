"""The method `extensive`: the whole scenario tree as one program. It referees the others."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from msplan.arrays import Floats
from msplan.core.decision_rule import DecisionRule, Stuck
from msplan.core.extensive_form import MEASURES, ExtensiveForm
from msplan.core.failures import Failure
from msplan.core.gap import relative_gap
from msplan.core.method import ANOTHER_START, NOT_SAVED, Job, Result
from msplan.core.node_groups import root_group
from msplan.core.rollout import nested_value, rollout
from msplan.core.sample_paths import every_path, tree_size
from msplan.deadline import Stopped
from msplan.errors import Error, InputError, warn
from msplan.interruptible import interruptible
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.residuals import residuals
from msplan.lowering.stage import LoweredStage
from msplan.lowering.starts import starting_at
from msplan.model.definition import ModelDefinition
from msplan.model.tape import Op
from msplan.solvers.interface import Solutions, Status
from msplan.solvers.stage_solver import StageSolver
from msplan.tolerances import OPTIMAL_GAP, SIGNIFICANT

MAX_SYMBOLS = 20_000_000
_LONG_SYMBOLS = 5000  # Beyond this, building and presolving may outlast the deadline.


@dataclass(frozen=True)
class ExtensiveOptions:
    """`nodes` ends a search with integers after so many nodes, once it has a plan."""

    nodes: int | None = field(default=None, metadata=NOT_SAVED)

    def __post_init__(self) -> None:
        if self.nodes is not None and self.nodes < 1:
            raise InputError(f"The option nodes must be positive, not {self.nodes}.")


def refusal(model: LoweredModel, options: ExtensiveOptions) -> str | None:
    definition = model.definition
    if model.graph.is_cyclic:
        return "the tree of a cyclic graph is infinite"
    if not all(type(definition.stages[node].risk) in MEASURES for node in definition.reachable):
        return "it takes only the risk measures CVaR, WorstCase and Entropic"
    if _symbols(definition) > MAX_SYMBOLS:
        return (
            f"its tree of {definition.scenario_count:.3g} scenarios would have over "
            f"{MAX_SYMBOLS:,} variables and terms"
        )
    return None


def train(job: Job, options: ExtensiveOptions, start: Floats | None = None) -> Result:
    """`start` is a guess at the first stage's variables, for a local solver."""
    form = ExtensiveForm(job.model)
    if options.nodes and not any(stage.integer.any() for stage in job.model.definition.stages):
        warn("nodes has no effect, since the model has no integer variables.")
    is_convex, work = form.is_convex, partial(_solve, job, form, start, options.nodes)
    result = interruptible(work) if _symbols(job.model.definition) >= _LONG_SYMBOLS else work()
    if options.nodes:
        result.memory["nodes"] = np.array([options.nodes])
    limit = job.monitor.record(lambda: result, bound=result.bound, objective=result.objective)
    if is_convex and result.objective is not None:
        gap = np.inf if result.bound is None else relative_gap(result.bound, result.objective)
        if gap > (job.gap or 0.0) + SIGNIFICANT:
            result.status = limit if limit in ("time_limit", "interrupted") else "stalled"
            if result.status == "stalled" and options.nodes:
                result.notes.append(
                    f"The search stopped at its limit of {options.nodes:,} nodes. To search for "
                    "longer, train with the method extensive and a gap or a time limit."
                )
        elif gap > OPTIMAL_GAP and job.gap is not None:
            result.status = "gap"
        if gap > SIGNIFICANT and result.decision is not None and job.model.graph.nodes[-1].t == 1:
            with suppress(Stopped, Stuck):
                result.objective = _value_as_decided(job, form, result, options.nodes)
    return result


def _value_as_decided(job: Job, form: ExtensiveForm, result: Result, nodes: int | None) -> float:
    """The policy solves each outcome anew, and seldom as a search that was cut short left it."""
    rule = DecisionRule(job.model, result, form, solver=job.solver, gap=job.gap or 0.0, nodes=nodes)
    paths = every_path(job.model.definition)
    return nested_value(job.model, paths, rollout(rule, paths))[0] / job.model.units.cost


def _solve(job: Job, form: ExtensiveForm, start: Floats | None, nodes: int | None) -> Result:
    model = job.model
    objectives, bounds = [], []
    result = Result("optimal" if form.is_convex else "local")
    for node, _ in model.graph.root:
        stage = form.lowered(node)
        initial = model.initial[model.links[ROOT].picks[node]]
        symbols = model.definition.stages[node].tape.symbols(Op.VARIABLE)
        programs = [stage.program]
        if start is not None:
            programs.insert(0, starting_at(stage.program, stage.column_of[symbols], start))
        for program in programs:
            solver = StageSolver(
                program, stage.table, solver=job.solver, gap=job.gap or 0.0, nodes=nodes
            )
            solutions = solver.solve_all(initial, wants_solution=True)
            if not solutions.status.any():
                break
        else:
            at = np.flatnonzero(solutions.status)[0]
            outcome = stage.definition.outcomes[at]
            raise _error(Failure(stage, solutions.status[at], outcome, initial))
        objectives.append(solutions.objective)
        bounds.append(solutions.bound)
        if not form.is_convex or stage.program.nonlinear is not None:
            _note_residuals(result, stage, solutions)
    root = root_group(model)
    objective, bound = (root.weigh(np.concatenate(each))[1] for each in (objectives, bounds))
    if len(root.probabilities) == 1:
        decision = solutions.primal[0, stage.column_of[symbols]]
        result.decision = np.where(stage.definition.integer[symbols], decision.round(), decision)
    if not form.is_convex:
        result.notes.append(ANOTHER_START)
    elif bound > -np.inf:
        result.bound = min(bound, objective)
    result.objective = objective
    return result


def _symbols(definition: ModelDefinition) -> float:
    return tree_size(definition, [stage.tape.size for stage in definition.stages])


def _note_residuals(result: Result, stage: LoweredStage, solutions: Solutions) -> None:
    for outcome, primal, duals in zip(stage.table, solutions.primal, solutions.duals, strict=True):
        found = residuals(stage.program.realise(outcome), primal, duals)
        for name, value in zip(("stationarity", "violation"), found, strict=True):
            result.details[name] = max(result.details.get(name, 0.0), value)
    result.details["recourse_solves"] = 0


def _error(failure: Failure) -> Error:
    if failure.status != Status.INFEASIBLE:
        return failure.error()
    return failure.error(
        "That is with all later stages joined to it. The method sddp finds the stage, the outcome "
        "and the rows at fault."
    )
