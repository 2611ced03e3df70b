"""The methods `sddp` and `dasc`: forward and backward passes, with affine or quadratic cuts.

Pereira and Pinto, "Multi-stage stochastic optimization applied to energy planning" (1991), and
Guigues' Dynamic Approximation for Strongly Convex problems (arXiv 2506.07314).
"""

from collections.abc import Iterator
from dataclasses import replace

from msplan.core.method import Job, Method, Result
from msplan.core.node_groups import distinct, node_groups
from msplan.lowering.model import LoweredModel
from msplan.lowering.penalty import penalised
from msplan.methods.sddp.options import CutOptions, DascOptions, SddpOptions
from msplan.methods.sddp.set_up import set_up
from msplan.methods.sddp.stopping_rules import DEFAULT_GAP, Stopping
from msplan.methods.sddp.training import Training
from msplan.model.definition import ModelDefinition
from msplan.model.risk import Expectation

MAX_MULTI_CUT_OUTCOMES = 1000


def train(job: Job, options: CutOptions) -> Result:
    setup, notes = set_up(job, options)
    run = Training(job, setup)
    stopping = Stopping(job, run, options.stall, options.stall_tolerance)
    status = None
    while status is None:
        row = run.iterate()
        verdict = stopping.verdict()
        limit = job.monitor.record(lambda: replace(run.result(), notes=notes), **row)
        status = verdict or limit
    if status != "interrupted":
        run.finish(stopping.paths if status in ("stalled", "gap", "optimal") else 0)
    result = replace(run.result(), status=status, notes=notes)
    counts = run.counts()
    result.details = {
        "cuts": sum(cost_to_go.cuts.count for cost_to_go in run.costs_to_go.values()),
        "fallbacks": counts.pop("fallback", 0),
        "solves": dict(counts),
    }
    result.notes = [*notes, *_explain_gap(job, result, stopping.scale)]
    if result.interval is not None and _has_rare_outcomes(job):
        result.notes.append(
            f"The interval comes from about {stopping.paths} paths, which can miss a run of rare "
            "outcomes, so the true gap may be wider. Simulate many paths to check."
        )
    return result


def _has_rare_outcomes(job: Job) -> bool:
    every = (stage.probabilities for stage in job.model.definition.stages)
    return any(chances.min() < min(0.02, chances.max() / 10) for chances in every)


def _explain_gap(job: Job, result: Result, scale: float) -> Iterator[str]:
    if result.status not in ("stalled", "gap") or result.objective is None or result.bound is None:
        return
    gap = (result.objective - result.bound) / scale
    has_integers = any(stage.program.is_integer for stage in job.model.stages.values())
    if gap > 1e-6 and has_integers and result.status == "stalled":
        yield (
            f"A gap of {gap:.2%} remains, so the policy is not shown to be optimal. With integer "
            "variables the cost-to-go is not convex, and only Lagrangian cuts on bounded integer "
            "states can meet it. The bound is valid. To close the gap, make the states integer "
            "and bounded, or use the method extensive."
        )
    elif gap > DEFAULT_GAP and job.gap is None:
        yield "The gap closes slowly on this model. To go further, give a gap or a time limit."


def _refusal(model: LoweredModel, options: CutOptions) -> str | None:
    for doubt in filter(None, model.doubts.values()):
        if doubt.is_certain:
            return f"its cuts need convex stages, and {doubt.reason} ({doubt.line})"
        if not options.assume_convex:
            return (
                f"its cuts need convex stages, and {doubt.reason} ({doubt.line}). If you know "
                "that it is convex, set the option assume_convex"
            )
    if options.multi_cut:
        averse = (group for group in distinct(node_groups(model)) if group.risk != Expectation())
        most = max((len(group.probabilities) for group in averse), default=0)
        if most > MAX_MULTI_CUT_OUTCOMES:
            return f"multi_cut takes at most {MAX_MULTI_CUT_OUTCOMES:,} outcomes under risk"
    return None


def _dasc_refusal(model: LoweredModel, options: DascOptions) -> str | None:
    first = {node for node, _ in model.graph.root} if not model.graph.is_cyclic else set()
    if any(stage.program.is_integer for n, stage in model.stages.items() if n not in first):
        return "quadratic cuts are not valid below stages with integer variables"
    if options.modulus is not None and model.graph.is_cyclic:
        return "a stated modulus cannot be checked on a cyclic graph; leave it to be derived"
    return _refusal(model, options)


def _rewrite(definition: ModelDefinition, options: DascOptions) -> ModelDefinition:
    return definition if options.penalty is None else penalised(definition, options.penalty)


SDDP = Method(SddpOptions, _refusal, train, ("gap", "forward_paths"))
DASC = Method(DascOptions, _dasc_refusal, train, ("gap", "forward_paths"), _rewrite)
