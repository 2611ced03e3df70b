"""The method `extensive`: the whole scenario tree as one program. It referees the others."""

from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats
from msplan.core.extensive_form import MEASURES, ExtensiveForm
from msplan.core.failures import Failure
from msplan.core.method import ANOTHER_START, Job, Result
from msplan.core.sample_paths import tree_size
from msplan.errors import Error
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.residuals import residuals
from msplan.lowering.stage import LoweredStage
from msplan.lowering.starts import starting_at
from msplan.model.tape import Op
from msplan.solvers.interface import Solutions, Status
from msplan.solvers.stage_solver import StageSolver

MAX_SYMBOLS = 20_000_000


@dataclass(frozen=True)
class Options:
    """There are none."""


def refusal(model: LoweredModel, options: Options) -> str | None:
    definition = model.definition
    if model.graph.is_cyclic:
        return "the tree of a cyclic graph is infinite"
    if not all(type(definition.stages[node].risk) in MEASURES for node in definition.reachable):
        return "it takes only the risk measures CVaR, WorstCase and Entropic"
    if tree_size(definition, [stage.tape.size for stage in definition.stages]) > MAX_SYMBOLS:
        return (
            f"its tree of {definition.scenario_count:.3g} scenarios would have over "
            f"{MAX_SYMBOLS:,} variables and terms"
        )
    return None


def train(job: Job, options: Options, start: Floats | None = None) -> Result:
    """`start` is a guess at the first stage's variables, for a local solver."""
    model, form = job.model, ExtensiveForm(job.model)
    objective = bound = 0.0
    result = Result("optimal" if model.doubt is None else "local")
    for node, _, probabilities in form.branches(ROOT):
        stage = form.lowered(node)
        initial = model.initial[model.links[ROOT].picks[node]]
        symbols = model.definition.stages[node].tape.symbols(Op.VARIABLE)
        guessed = (
            [] if start is None else [starting_at(stage.program, stage.column_of[symbols], start)]
        )
        for program in (*guessed, stage.program):
            solver = StageSolver(program, stage.table, solver=job.solver)
            solutions = solver.solve_all(initial, wants_solution=True)
            if not solutions.status.any():
                break
        for at in np.flatnonzero(solutions.status)[:1]:
            raise _error(
                Failure(stage, solutions.status[at], stage.definition.outcomes[at], initial)
            )
        objective += float(probabilities @ solutions.objective)
        bound += float(probabilities @ solutions.bound)
        if model.doubt is not None or stage.program.nonlinear is not None:
            _note_residuals(result, stage, solutions)
    if len(model.graph.root) == len(probabilities) == 1:
        decision = solutions.primal[0, stage.column_of[symbols]]
        result.decision = np.where(stage.definition.integer[symbols], decision.round(), decision)
    if model.doubt is not None:
        result.notes.append(ANOTHER_START)
    result.objective, result.bound = objective, bound if model.doubt is None else None
    job.monitor.record(lambda: result, bound=result.bound, objective=objective)
    return result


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
