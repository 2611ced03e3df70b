"""A node and all that can follow it as one stage: a copy of each child for each outcome.

The tree is listed as arrays, and all copies are gathered at once from the model's whole tape. The
result is lowered and solved like any other stage. The node's own symbols and constraints come
first, where they were.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Bools, Floats, Ints, changed
from msplan.core.sample_paths import tree_size
from msplan.lowering.intervals import Range
from msplan.lowering.local import for_local_solver
from msplan.lowering.maxima import with_binaries
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.stage import LoweredStage, lower
from msplan.lowering.terms import LINEAR, degrees
from msplan.lowering.whole_tape import WholeTape
from msplan.model import risk
from msplan.model.definition import Constraint, StageDefinition
from msplan.model.forms import ONE, Forms, added, stacked
from msplan.model.model import Model, define
from msplan.model.tape import Op, Tape
from msplan.tolerances import FEASIBILITY

MEASURES = (risk.Expectation, risk.CVaR, risk.WorstCase, risk.Entropic)
_FEW_INTEGERS = 500  # In a tree that branch and bound is likely to finish.
_LATER_ROWS: Any = {"==": "later_equal", "<=": "later_at_most", ">=": "later_at_least"}


class _Copies(NamedTuple):
    """The nodes of a scenario tree, a level at a time. Each is a copy of a node of the graph.

    A copy's cost counts, times its `weight`, in the value of its `owner`. That is the nearest of
    itself and its ancestors whose value a risk measure reads, or else the top, which is copy 0.
    """

    node: Ints
    parent: Ints
    probability: Floats  # Given the parent.
    owner: Ints
    weight: Floats
    sources: Ints  # For each incoming symbol below the top, the parent's on the whole tape.
    outcomes: Floats | None  # For each random symbol below the top. None keeps them random.


class _Runs(NamedTuple):
    """Runs of an array's entries, one for each branch."""

    values: np.ndarray
    starts: Ints
    lengths: Ints

    @classmethod
    def of(cls, parts: Sequence[np.ndarray], lengths: Ints, repeats: Any = 1) -> "_Runs":
        starts = lengths.cumsum() - lengths
        return cls(np.concatenate(parts, None), starts.repeat(repeats), lengths.repeat(repeats))

    def take(self, runs: Ints) -> np.ndarray:
        return self.values[_ranges(self.starts[runs], self.lengths[runs])]


class _Branches(NamedTuple):
    """Each outcome of each arc of the graph. Those of a node are `number` from `first` on."""

    first: Ints
    number: Ints
    is_averse: Bools  # Of each node: it weighs its branches by other than their mean.
    child: Ints
    probability: Floats
    sources: _Runs
    outcomes: _Runs


class _Stages(WholeTape):
    """A whole tape with the variables' starting values."""

    @cached_property
    def start(self) -> Floats:
        return np.concatenate([stage.start for stage in self.stages])


class ExtensiveForm:
    """The deterministic equivalent of each node. That of `ROOT` joins all the first stages."""

    def __init__(self, model: LoweredModel) -> None:
        self.model = model
        self._lowered: dict[int, LoweredStage] = {}

    def branches(self, node: int) -> list[tuple[int, Floats, Floats]]:
        """Each child, with its outcomes and their probabilities as seen from `node`."""
        stages = self.model.definition.stages
        arcs = self.model.children(node)
        return [(c, stages[c].outcomes, p * stages[c].probabilities) for c, p in arcs]

    def lowered(self, node: int) -> LoweredStage:
        if node not in self._lowered:
            self._lowered[node] = self.lower(self.definition(node), node)
        return self._lowered[node]

    def lower(self, joined: StageDefinition, top: int) -> LoweredStage:
        """Lower a stage that `definition` or `along` gave."""
        stage = lower(joined, None if self._is_linear else self.model.incoming_ranges.get(top))
        return stage if self.is_convex else for_local_solver(stage)

    def definition(self, node: int) -> StageDefinition:
        return _joined(self._whole, self._below(node), self._discounts)

    def along(self, path: list[int]) -> StageDefinition:
        """These nodes, each a child of the one before, as one stage that has all their randoms."""
        nodes, none = np.array(path), np.empty(0, np.int64)
        sources = np.concatenate([none, *(self._sources(*arc) for arc in pairwise(path))])
        weights = np.cumprod(np.append(1.0, self._discounts[nodes[:-1]]))
        parents, owners = np.arange(len(path)) - 1, np.zeros_like(nodes)
        copies = _Copies(nodes, parents, np.ones(len(path)), owners, weights, sources, None)
        return _joined(self._whole, copies, self._discounts)

    @property
    def is_convex(self) -> bool:
        """As `model.doubt is None`, but a linear model is known without lowering its nodes."""
        return self._is_linear or self.model.doubt is None

    @cached_property
    def _is_linear(self) -> bool:
        if self.mixed_integer_stages:
            return True  # Nodes that no path reaches keep their maxima.
        return bool(degrees(self._whole.tape, self._whole.decided).max() <= LINEAR)

    @cached_property
    def _whole(self) -> _Stages:
        """The last stage, which `ROOT` indexes, only holds the initial state."""
        holder, initial = Model(1, risk=self.model.definition.first_stage_risk), self.model.initial
        holder.stages[0].variable("initial", len(initial), lower=initial, upper=initial)
        stages = self.mixed_integer_stages or self.model.definition.stages
        return _Stages([*stages, *define(holder).stages])

    @cached_property
    def mixed_integer_stages(self) -> list[StageDefinition] | None:
        """For a small piecewise-linear tree that is not convex, and too deep for local methods."""
        model, stages = self.model, list(self.model.definition.stages)
        has_maxima = any(len(stage.tape.symbols(Op.MAX)) for stage in stages)
        if not has_maxima or model.graph.nodes[-1].t < 2 or model.doubt is None:
            return None
        for node, stage in model.stages.items():
            if (restated := with_binaries(stage)) is None:
                return None
            stages[node] = restated
        integers = tree_size(model.definition, [stage.integer.sum() for stage in stages])
        return stages if integers <= _FEW_INTEGERS else None

    def covering(self, node: int, incoming: Floats, outcomes: Floats) -> "ExtensiveForm":
        """Itself, unless its big Ms were derived for narrower states or outcomes than these."""
        if not self.mixed_integer_stages:
            return self
        model, stages = self.model, list(self.model.definition.stages)
        (low, high), listed = model.incoming_ranges[node], stages[node].outcomes
        is_reachable = (incoming >= low - FEASIBILITY) & (incoming <= high + FEASIBILITY)
        is_between = (outcomes >= listed.min(axis=0)) & (outcomes <= listed.max(axis=0))
        if is_reachable.all() and is_between.all():
            return self
        ends = np.unique([outcomes.min(axis=0), outcomes.max(axis=0)], axis=0)
        stages[node] = changed(stages[node], _joint=(ends, np.full(len(ends), 1 / len(ends))))
        twin = changed(model, definition=changed(model.definition, stages=tuple(stages)))
        for name in ("stages", "doubt", "doubts", "incoming_ranges"):
            vars(twin).pop(name, None)
        twin.incoming_ranges[node] = Range(incoming.min(axis=0), incoming.max(axis=0))
        return ExtensiveForm(twin)

    @cached_property
    def _discounts(self) -> Floats:
        return np.append(self.model.definition.discounts, 1.0)

    def _sources(self, node: int, child: int) -> Ints:
        whole, link = self._whole, self.model.links[node]
        symbols = whole.stages[ROOT].variables[0].indices if node == ROOT else link.symbols
        return whole.first_symbol[:-1][node] + symbols[link.picks[child]]

    @cached_property
    def _branches(self) -> _Branches:
        stages, nodes = self._whole.stages, [*self.model.definition.reachable, ROOT]
        arcs = [(node, *branch) for node in nodes for branch in self.branches(node)]
        parents, children, outcomes, probabilities = zip(*arcs, strict=True)
        heights, widths = np.transpose([table.shape for table in outcomes])
        count = np.bincount(np.repeat(parents, heights) % len(stages))
        sources = list(map(self._sources, parents, children))
        return _Branches(
            count.cumsum() - count,
            count,
            (count > 1) & [not _is_mean(stage.risk) for stage in stages],
            np.repeat(children, heights),
            np.concatenate(probabilities),
            _Runs.of(sources, np.array(list(map(len, sources))), heights),
            _Runs.of(outcomes, widths.repeat(heights)),
        )

    def _below(self, top: int) -> _Copies:
        first, count, is_averse, child, probability, sources, outcomes = self._branches
        node, owner, weight = np.array([top]), np.zeros(1, np.int64), np.ones(1)
        levels, listed = [(node, owner - 1, owner, weight, owner[:0])], 1
        while len(branch := _ranges(first[node], count[node])):
            deadline.check()
            above = np.arange(len(node)).repeat(count[node])
            parent, is_read = listed - len(node) + above, is_averse[node][above]
            weight = (weight * self._discounts[node])[above] * probability[branch]
            owner = np.where(is_read, listed + np.arange(len(branch)), owner[above])
            node, weight[is_read], listed = child[branch], 1.0, listed + len(branch)
            levels.append((node, parent, owner, weight, branch))
        node, parent, owner, weight, branch = map(np.concatenate, zip(*levels, strict=True))
        given = np.append(1.0, probability[branch])
        return _Copies(
            node, parent, given, owner, weight, sources.take(branch), outcomes.take(branch)
        )


def _ranges(starts: Ints, lengths: Ints) -> Ints:
    shifts = (starts + lengths - lengths.cumsum()).repeat(lengths)
    return shifts + np.arange(len(shifts))


def _copied(firsts: Ints, nodes: Ints) -> tuple[Ints, Ints]:
    """The symbols or rows that copies of these nodes take, and the copy that takes each."""
    starts = firsts[:-1][nodes]
    lengths = firsts[1:][nodes] - starts
    return _ranges(starts, lengths), np.arange(len(nodes)).repeat(lengths)


def _joined(whole: _Stages, copies: _Copies, discounts: Floats) -> StageDefinition:
    top, tape = whole.stages[copies.node[0]], whole.tape
    if len(copies.node) == 1:
        return top
    # Symbol `s` of the whole tape is, in copy `c`, `factor * target` at `offset[c] + s`.
    symbols, of_copy = _copied(whole.first_symbol, copies.node)
    ops, is_later = tape.ops[symbols], of_copy > 0
    offset = np.flatnonzero(ops == Op.ONE) - whole.first_symbol[:-1][copies.node]
    is_number, is_incoming = is_later & (ops == Op.ONE), is_later & (ops == Op.INCOMING)
    factor = np.ones(len(symbols))
    if copies.outcomes is not None:
        is_random = is_later & (ops == Op.RANDOM)
        factor[is_random], is_number = copies.outcomes, is_number | is_random
    is_kept = ~(is_number | is_incoming)
    target = np.where(is_number, ONE, is_kept.cumsum() - 1)
    target[is_incoming] = target[offset[copies.parent[of_copy[is_incoming]]] + copies.sources]

    def gathered(matrix: sparse.csr_array, rows: Ints, of_copy: Ints) -> Forms:
        forms = Forms.of_matrix(matrix).take(rows)
        at = forms.symbols + offset[of_copy].repeat(forms.lengths)
        return Forms(forms.pointers, target[at], forms.coefficients * factor[at])

    kept, every = symbols[is_kept], np.arange(len(copies.node))
    costs = gathered(whole.costs, copies.node % len(whole.stages), every)
    values, floors, exponents = _values(whole, copies, discounts, costs, len(kept))
    arguments = gathered(
        tape.arguments, tape.argument_rows(kept), of_copy[is_kept].repeat(tape.arity[kept])
    )

    def grown(of_whole: np.ndarray, of_variable: Any, of_exponential: Any) -> np.ndarray:
        more = np.full(len(floors), of_variable), np.full(exponents.size, of_exponential)
        return np.concatenate([of_whole[kept], *more], dtype=of_whole.dtype)

    size = len(kept) + len(floors) + exponents.size
    joined = Tape(
        grown(tape.ops, Op.VARIABLE, Op.EXP),
        grown(tape.arity, 0, 1),
        grown(tape.depth, 0, 1),
        grown(tape.exponent, 0.0, 0.0),
        stacked([arguments, exponents]).matrix(size),
    )
    bounds = np.array([grown(whole.lower, floors, -np.inf), grown(whole.upper, np.inf, np.inf)])

    rows, of_row = (part[top.rows.shape[0] :] for part in _copied(whole.first_row, copies.node))
    capped, floored = whole.capped[rows], whole.floored[rows]
    senses = {"==": capped & floored, "<=": capped & ~floored, ">=": floored & ~capped}
    later = {sense: [gathered(whole.rows, rows[at], of_row[at])] for sense, at in senses.items()}
    later["<="].append(values.take(np.flatnonzero(copies.owner == every)[1:]))
    if (is_limit := np.isin(rows, whole.limit_rows)).any():
        limits = gathered(whole.rows, rows[is_limit], of_row[is_limit])
        which = np.searchsorted(whole.limit_rows, rows[is_limit])
        bounded = target[offset[of_row[is_limit]] + whole.limit_symbols[which]]
        is_upper = whole.limit_is_upper[which]
        if copies.outcomes is None:
            excess = added([Forms.of_symbols(0, size).take(bounded), limits.scaled(-np.ones(1))])
            later["<="].append(excess.take(np.flatnonzero(is_upper)))
            later[">="].append(excess.take(np.flatnonzero(~is_upper)))
        else:
            bounds[1 * is_upper, bounded] = limits.matrix(size) @ joined.evaluate(np.zeros(size))

    parts, constraints = [Forms.of_matrix(top.rows)], list(top.constraints)
    for sense, blocks in later.items():
        first, count = (sum(forms.size for forms in some) for some in (parts, blocks))
        constraints.append(Constraint(_LATER_ROWS[sense], (count,), (None,), first, "", sense))  # type: ignore[arg-type]
        parts += blocks
    return replace(
        top,
        tape=joined,
        lower=bounds[0],
        upper=bounds[1],
        integer=grown(whole.integer, False, False),
        start=grown(whole.start, np.nan, np.nan),
        cost=values.take(every[:1]).matrix(size),
        rows=stacked(parts).matrix(size),
        constraints=tuple(constraints),
    )


def _is_mean(measure: risk.Measure) -> bool:
    if isinstance(measure, risk.CVaR):
        return measure.weight == 0 or measure.tail == 1
    return isinstance(measure, risk.Expectation)


def _risk_parameters(measure: risk.Measure) -> tuple[float, float, float]:
    """The price of a value's excess over the level, that of its shortfall, and the aversion."""
    if isinstance(measure, risk.CVaR):
        return measure.weight / measure.tail + 1 - measure.weight, 1 - measure.weight, 0.0
    if isinstance(measure, risk.Entropic):
        return 0.0, 0.0, measure.aversion
    assert isinstance(measure, risk.WorstCase)
    return 0.0, 0.0, 0.0


def _values(
    whole: WholeTape, copies: _Copies, discounts: Floats, costs: Forms, first: int
) -> tuple[Forms, Floats, Forms]:
    """A form for each copy: the top's is the objective, and any other's is at most zero.

    A risk measure is the least `level + mean(penalty)`, where each child's
    `value - level - excess + shortfall <= 0`. So a cost is in one form, however deep the tree.
    Also returns the lower bounds of those variables, which are numbered from `first`, and the
    arguments of the exponentials that follow them.
    """
    every = np.arange(len(copies.node))
    child = np.flatnonzero(copies.owner == every)[1:]
    parent, chance = copies.parent[child], copies.probability[child]
    averse, of_parent = np.unique(parent, return_inverse=True)
    nodes, of_node = np.unique(copies.node[parent], return_inverse=True)
    table = np.reshape([_risk_parameters(whole.stages[node].risk) for node in nodes], (-1, 3))
    above, below, aversion = table[of_node].T
    over, under, curved = map(np.flatnonzero, (above + aversion, below, aversion))
    ends = np.cumsum([first, len(averse), len(over), len(under), len(curved)])
    level, excess, shortfall, exponential = (np.arange(*span) for span in pairwise(ends))
    price = discounts[copies.node[parent]] * chance
    terms: list[tuple] = [  # The copy, the symbol and the coefficient.
        (every.repeat(costs.lengths), costs.symbols, costs.coefficients),
        (averse, level, discounts[copies.node[averse]]),
        (parent[over], excess, (price * above)[over]),
        (parent[under], shortfall, -(price * below)[under]),
        (parent[curved], exponential, price[curved] / aversion[curved]),
        (parent[curved], ONE, -price[curved] / aversion[curved]),
        (child, level[of_parent], -1.0),
        (child[over], excess, -1.0),
        (child[under], shortfall, 1.0),
    ]
    columns = zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
    copy, symbol, coefficient = map(np.concatenate, columns)
    entries = coefficient * copies.weight[copy], (copies.owner[copy], symbol)
    is_free = aversion[over] > 0
    floors = np.full(len(level), -np.inf), np.where(is_free, -np.inf, 0.0), np.zeros(len(under))
    return (
        Forms.of_matrix(sparse.csr_array(entries, (len(every), ends[-1]))),
        np.concatenate(floors),
        Forms(np.arange(len(curved) + 1), excess[is_free], aversion[curved]),
    )
