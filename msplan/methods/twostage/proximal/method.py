"""`proximal`, as `train` runs it."""

from dataclasses import replace
from typing import Any

from msplan.core.method import Job, Method, Result
from msplan.core.reliability import worst
from msplan.errors import warn
from msplan.methods.twostage.proximal.algorithm import ProximalOptions
from msplan.methods.twostage.proximal.designs import Design
from msplan.methods.twostage.proximal.search import Search
from msplan.methods.twostage.proximal.statement import Statement, refusal

FEW_FAILURES = 10


def train(job: Job, options: ProximalOptions) -> Result:
    statement = Statement(job.model)
    _warn_of_small_samples(statement)
    search = Search(statement, options, job.solver, job.resumed.memory if job.resumed else None)

    def is_over() -> bool:
        return search.has_ended and (job.stops_itself or not search.best.is_feasible)

    while not is_over():
        row = {"objective": search.best.cost} if search.has_ended else search.iterate()
        stopped = job.monitor.record(lambda: _result(search, "running"), **row)
        if stopped and not is_over():
            return replace(_result(search, stopped), status=stopped)
    return _result(search, "running")


def _result(search: Search, status: str) -> Result:
    design, notes = search.best, []
    reached = {
        name: worst(one for one in design.achieved if one.name == name).probability
        for name in dict.fromkeys(one.name for one in design.achieved)
    }
    details: dict[str, Any] = {"probability": reached} if reached else {}
    if search.has_ended and not design.is_feasible:
        status, details["message"] = "infeasible", f"No design was found that {_misses(design)}"
    elif search.has_ended:
        status = "local" if search.is_critical else "stalled"
    elif not design.is_feasible:
        notes.append(f"Training stopped before it found a design that {_misses(design)}")
    return Result(
        status,
        objective=design.cost,
        decision=design.point,
        details=details,
        memory=search.memory(),
        notes=notes,
    )


def _misses(design: Design) -> str:
    for requirement, amount in design.broken:
        block = requirement.block
        return f"meets {block.title} at {block.line}. The nearest misses it by {amount:.6g}."
    findings = [
        f"{one.name!r} holds with probability {one.probability:.5g}, for a target of {one.target:g}"
        if one.kind == "chance"
        else f"{one.name!r} has a buffered failure probability of {one.probability:.5g}, for a "
        f"target of {one.target:g}"
        for one in design.missed
    ]
    return (
        f"is reliable enough. In the best found, {'; '.join(findings)}. Ask for less, or loosen "
        "the first stage's limits. The search is local, so another start= may also do better."
    )


def _warn_of_small_samples(statement: Statement) -> None:
    """A design can be fitted to about one failure for each variable that the rows read."""
    for requirement in statement.requirements:
        block, tail = requirement.block, requirement.tail
        sampled = [random for random in requirement.stage.randoms if random.is_sampled]
        if requirement.kind == "always" or not sampled:
            continue
        count, states = len(sampled[0].values), sum(s.size for s in requirement.stage.incoming)
        wanted = max(FEW_FAILURES, 2 * states)
        if (expected := tail.mass * count) < wanted - 1e-6:
            warn(
                f"{block.line}: A sample of {count:,} is too small for this {requirement.kind} "
                f"constraint: its tail holds only {expected:.3g} samples, so the design will be "
                f"less reliable than it seems. Try samples={round(10 * wanted / tail.mass)}."
            )


METHOD = Method(ProximalOptions, lambda model, options: refusal(model), train)
