"""How a model differs from the one that a run was trained on, in the user's names."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Bools
from msplan.model import risk
from msplan.model.definition import Block, Limit, ModelDefinition, Rows, StageDefinition
from msplan.model.forms import ONE
from msplan.model.tape import reads
from msplan.runs.labels import encode_label
from msplan.runs.measures import trace
from msplan.runs.parts import PARTS
from msplan.tolerances import ROUNDING

Differences = Iterator[str]


def model_difference(saved: ModelDefinition, now: ModelDefinition) -> str | None:
    """The first difference, as a clause, or None. Source lines, nodes' data, the calendar and
    units do not count."""
    steps = _of_settings, _of_graph, _of_discounts, _of_stages
    return next(chain.from_iterable(step(saved, now) for step in steps), None)


def is_same_first_stage(saved: ModelDefinition, now: ModelDefinition) -> bool:
    """Whether both have one first stage, which is the same problem under the same cuts."""
    node = saved.graph.root[0][0]
    if saved.graph.root != now.graph.root or _first(saved.discounts[node], now.discounts[node]):
        return False
    steps = _of_names, _of_inputs, _of_outcomes, _of_rows, _of_expressions
    return not any(any(step(saved.stages[node], now.stages[node])) for step in steps)


def _was(what: str, old: Any, new: Any) -> str:
    shown = [f"{x + 0:.13g}" if isinstance(x, float) else x for x in (old, new)]
    return f"{what} was {shown[0]} and is now {shown[1]}"


def _differ(old: Any, new: Any) -> Bools:
    if np.array_equal(old, new):
        return np.zeros(np.shape(old), bool)
    return ~np.isclose(old, new, rtol=ROUNDING, atol=0, equal_nan=True)


def _first(old: Any, new: Any) -> list[int]:
    return np.flatnonzero(_differ(old, new))[:1].tolist()


def _of_settings(saved: ModelDefinition, now: ModelDefinition) -> Differences:
    if saved.sign != now.sign:
        senses = {1: "to minimise", -1: "to maximise"}
        yield _was("the objective", senses[saved.sign], senses[now.sign])
    yield from _of_risk(saved.first_stage_risk, now.first_stage_risk, "first stage's risk measure")
    bounds = [np.nan if m.bound is None else m.sign * m.bound for m in (saved, now)]
    if _first(*bounds):
        yield _was("the bound", *("not given" if np.isnan(x) else float(x) for x in bounds))


def _of_graph(saved: ModelDefinition, now: ModelDefinition) -> Differences:
    stages = [max(node.t for node in model.graph.nodes) + 1 for model in (saved, now)]
    if stages[0] != stages[1]:
        yield _was("the number of stages", *stages)
    if saved.graph.hidden != now.graph.hidden:
        yield _was("the regime", *("hidden" if m.graph.hidden else "seen" for m in (saved, now)))
    if len(saved.stages) != len(now.stages):
        yield _was("the number of nodes", len(saved.stages), len(now.stages))
    old, new = ([m.graph.root, *(node.children for node in m.graph.nodes)] for m in (saved, now))
    if old == new:
        return
    titles = ["the root", *(stage.title for stage in now.stages)]
    for title, before, after in zip(titles, old, new, strict=True):
        if before == after:
            continue
        if [child for child, _ in before] != [child for child, _ in after]:
            yield f"other nodes now follow {title}"
        for (child, p), (_, q) in zip(before, after, strict=True):
            if _first(p, q):
                yield _was(f"the probability from {title} to {now.stages[child].title}", p, q)


def _of_discounts(saved: ModelDefinition, now: ModelDefinition) -> Differences:
    is_uniform = not (np.ptp(saved.discounts) or np.ptp(now.discounts))
    for node in _first(saved.discounts, now.discounts):
        what = "the discount" if is_uniform else f"the discount after {now.stages[node].title}"
        yield _was(what, float(saved.discounts[node]), float(now.discounts[node]))


def _of_stages(saved: ModelDefinition, now: ModelDefinition) -> Differences:
    for node in sorted(_telling_nodes(saved.stages, now.stages)):
        old, new = saved.stages[node], now.stages[node]
        for step in (_of_names, _of_inputs, _of_outcomes, _of_measure, _of_rows, _of_expressions):
            for difference in step(old, new):
                yield f"in {new.title}, {difference}"


def _telling_nodes(old: Sequence[StageDefinition], new: Sequence[StageDefinition]) -> set[int]:
    """If the models agree at these nodes, they agree at all: the first with each pair of
    structures, and those whose numbers are not exactly the same."""
    nodes: set[int] = set()
    for part in PARTS.values():
        seen = set()
        for node in part.by_identity(old, new)[0]:
            before, after = old[node], new[node]
            structures = part.structure(before), part.structure(after)
            if structures not in seen or part.content(before) != part.content(after):
                seen.add(structures)
                nodes.add(node)
    return nodes


def _of_names(old: StageDefinition, new: StageDefinition) -> Differences:
    before, after = _declared(old), _declared(new)
    yield from (f"{title} is new" for title in after if title not in before)
    yield from (f"{title} is gone" for title in before if title not in after)
    for title, block in after.items():
        yield from _of_layout(title, before[title], block)
    if any(block.first != before[title].first for title, block in after.items()):
        yield "the variables come in another order, or the nonlinear terms differ"


def _declared(stage: StageDefinition) -> dict[str, Block]:
    return {
        **{f"{'state' if v.is_state else 'variable'} {v.name!r}": v for v in stage.variables},
        **{f"the use of {block.name!r}.incoming": block for block in stage.incoming},
        **{f"random {block.name!r}": block for block in stage.randoms},
    }


def _of_layout(title: str, old: Block, new: Block) -> Differences:
    if old.shape != new.shape:
        yield _was(f"the shape of {title}", old.shape, new.shape)
    for before, after in zip(old.axes, new.axes, strict=True):
        if before == after:
            continue
        if before is None or after is None:
            yield f"{title} has {'lost its' if after is None else 'gained'} labels"
            continue
        for one, other in zip(before, after, strict=True):
            if encode_label(one) != encode_label(other):
                yield _was(f"a label of {title}", repr(one), repr(other))


def _of_inputs(old: StageDefinition, new: StageDefinition) -> Differences:
    if old.tape.size != new.tape.size or _first(old.tape.ops, new.tape.ops):
        yield "the nonlinear terms differ"
    words = {"lower": "lower bound", "upper": "upper bound", "start": "start"}
    for field, word in words.items():
        before, after = getattr(old, field), getattr(new, field)
        for symbol in _first(before, after):
            yield _was(f"the {word} of {_symbol_name(new, symbol)}", before[symbol], after[symbol])
    for symbol in _first(old.integer, new.integer):
        kinds = ("integer" if stage.integer[symbol] else "continuous" for stage in (old, new))
        yield _was(_symbol_name(new, symbol), *kinds)
    initials = {block.name: block.initial for block in old.incoming}
    for block in new.incoming:
        before, after = initials[block.name], block.initial
        if before is None or after is None:  # Then no path starts here.
            continue
        for at in _first(before, after):
            yield _was(f"the initial value of {block.element_names()[at]}", before[at], after[at])


def _of_outcomes(old: StageDefinition, new: StageDefinition) -> Differences:
    randoms = {random.name: random for random in old.randoms}
    for after in new.randoms:
        before, title = randoms[after.name], f"random {after.name!r}"
        if before.is_sampled != after.is_sampled:
            yield _was(title, *("sampled" if r.is_sampled else "listed" for r in (before, after)))
        if len(before.values) != len(after.values):
            yield _was(f"the number of outcomes of {title}", len(before.values), len(after.values))
        for at in _first(before.values, after.values):
            if after.is_sampled:
                yield f"{title} has another sample: its distribution or the seed has changed"
            outcome, element = divmod(at, after.size)
            what = f"outcome {outcome} of {after.element_names()[element]}"
            yield _was(what, before.values.flat[at], after.values.flat[at])
        for at in _first(before.probabilities, after.probabilities):
            what = f"the probability of outcome {at} of {title}"
            yield _was(what, before.probabilities[at], after.probabilities[at])


def _of_measure(old: StageDefinition, new: StageDefinition) -> Differences:
    return _of_risk(old.risk, new.risk, "risk measure")


def _of_risk(old: risk.Measure, new: risk.Measure, what: str) -> Differences:
    before, after = risk.to_text(old), risk.to_text(new)
    if before != after:
        yield _was(f"the {what}", before, after)
    traces = trace(old), trace(new)
    if None not in traces and _first(*traces):
        yield f"your risk measure {after.removeprefix('own:')} now gives other values"


def _row_blocks(stage: StageDefinition) -> list[Rows]:
    blocks = (*stage.constraints, *stage.limits, *stage.reliabilities, *stage.observations)
    return sorted(blocks, key=lambda block: block.first)


def _row_title(rows: Rows) -> str:
    if isinstance(rows, Limit):
        return f"the random {rows.side} bound of {rows.name!r}"
    return rows.title if rows.name else f"the constraint at {rows.line}"


def _of_rows(old: StageDefinition, new: StageDefinition) -> Differences:
    before, after = _row_blocks(old), _row_blocks(new)
    for blocks, others, fate in ((after, before, "new"), (before, after, "gone")):
        names = {rows.name for rows in others}
        yield from (f"{_row_title(r)} is {fate}" for r in blocks if r.name and r.name not in names)
    if len(before) != len(after):
        yield _was("the number of constraints", len(before), len(after))
    for one, other in zip(before, after, strict=True):
        title = _row_title(other)
        if type(one) is not type(other) or one.name != other.name:
            yield f"{title} has taken the place of another"
        yield from _of_layout(title, one, other)
        for field in ("sense", "side", "kind", "probability", "through"):
            if getattr(one, field, None) != getattr(other, field, None):
                yield _was(f"the {field} of {title}", getattr(one, field), getattr(other, field))


def _of_expressions(old: StageDefinition, new: StageDefinition) -> Differences:
    for _, symbol in _changed_entries(old.cost, new.cost)[:1]:
        yield f"{_term(new, symbol)} in the objective has changed"
    for row, symbol in _changed_entries(old.rows, new.rows)[:1]:
        yield f"{_term(new, symbol)} in {_row_name(new, row)} has changed"
    changed = _differ(old.tape.exponent, new.tape.exponent) | (old.tape.arity != new.tape.arity)
    if not changed.any():
        owner = np.repeat(np.arange(new.tape.size), new.tape.arity)
        changed[owner[_changed_entries(old.tape.arguments, new.tape.arguments)[:, 0]]] = True
    if changed.any():
        for layer in new.tape.layers:
            reading = reads(layer.arguments, changed).reshape(-1, layer.arity)
            changed[layer.symbols] |= reading.any(axis=1)
        if reads(new.cost, changed).any():
            yield "a nonlinear term in the objective has changed"
        for row in np.flatnonzero(reads(new.rows, changed))[:1]:
            yield f"a nonlinear term in {_row_name(new, row)} has changed"


def _changed_entries(old: sparse.csr_array, new: sparse.csr_array) -> Any:
    """A (row, column) pair a row."""
    if all(np.array_equal(getattr(old, x), getattr(new, x)) for x in ("data", "indices", "indptr")):
        return np.empty((0, 2), np.int64)
    return np.column_stack((abs(old - new) > ROUNDING * abs(new)).nonzero())


def _term(stage: StageDefinition, symbol: int) -> str:
    return "the constant" if symbol == ONE else f"the coefficient of {_symbol_name(stage, symbol)}"


def _holder(blocks: Sequence[Any], position: int) -> Any:
    return next((block for block in blocks if 0 <= position - block.first < block.size), None)


def _symbol_name(stage: StageDefinition, symbol: int) -> str:
    block = _holder((*stage.variables, *stage.incoming, *stage.randoms), symbol)
    if block is None:
        return "a nonlinear term"
    return block.element_names()[symbol - block.first] + ".incoming" * (block in stage.incoming)


def _row_name(stage: StageDefinition, row: int) -> str:
    rows = _holder(_row_blocks(stage), row)
    return _row_title(rows) + f", row [{rows.labels[row - rows.first]}]," * bool(rows.shape)
