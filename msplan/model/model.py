"""The model: a graph with a stage at each node."""

import math
from collections import Counter
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.errors import InputError, mistake, user_line
from msplan.model import risk as measures
from msplan.model.calendar import read_calendar, read_unit
from msplan.model.curves import with_curve_rows
from msplan.model.definition import Incoming, ModelDefinition
from msplan.model.draft import Draft
from msplan.model.ending import Ending, with_ending
from msplan.model.ending_sources import endings_for
from msplan.model.hidden import with_beliefs, with_shared_samples
from msplan.model.sharing import SharedParts
from msplan.model.stage import Stage, checked_discount
from msplan.scenarios.graph import Graph
from msplan.scenarios.nodes import Node

_SHOWN_STAGES = 6


class Model:
    """A policy graph with a stage at each node. Write each of `stages`, then call `ms.train`.

    Parameters
    ----------
    graph : int or Graph
        A number of stages, or a graph of them.
    discount : float or sequence of float
        One number, or one a stage: above 0 and at most 1.
        A future value is `discount` x `risk` of what follows.
    risk : risk.Measure, optional
        How each stage weighs what follows it. By default, the mean.
    bound : float, optional
        A limit on every cost-to-go, from below, or from above when maximising. It is needed only
        where none can be derived.
    calendar : sequence, optional
        A date or a name for each stage. It labels tables and the report, and changes no number.
    currency : str, optional
        Such as "EUR". It too is only a label.
    first_stage_risk : risk.Measure, optional
        How the first stage's outcomes are weighed. By default, the mean.

    Examples
    --------
    >>> model = ms.Model(2, discount=0.5)
    >>> for stage in model.stages:
    ...     stage.minimize(stage.variable("bought", lower=10))
    >>> round(ms.train(model).bound)
    15
    """

    def __init__(
        self,
        graph: int | Graph,
        *,
        discount: float | Sequence[float] = 1.0,
        risk: measures.Measure | None = None,
        bound: float | None = None,
        calendar: Any = None,
        currency: str | None = None,
        first_stage_risk: measures.Measure | None = None,
    ) -> None:
        if hasattr(graph, "edges"):
            graph = Graph.from_networkx(graph)
        self.graph = graph if isinstance(graph, Graph) else Graph.linear(graph)
        self.discount = discount
        self.risk = risk
        self.first_stage_risk = first_stage_risk
        self.bound = bound
        self.calendar = read_calendar(calendar, self.graph)
        self.currency = currency
        _check_settings(self)
        self._line = user_line()
        self._endings: dict[int, Ending] = {}
        per_time = Counter(node.t for node in self.graph.nodes)
        shared = SharedParts()
        self.stages = tuple(
            Stage(node, _title(node, has_siblings=per_time[node.t] > 1), shared)
            for node in self.graph.nodes
        )

    def end_with(self, source: Any, t: int | None = None) -> None:
        """Value what follows the last stage by another model's cuts.

        States are matched by name. The last stage gains a variable `end_value`.

        Parameters
        ----------
        source : Policy, DataFrame, str or Path
            A policy, a run's folder, a table as `policy.cuts()` gives or its file, or SDDP.jl's
            cuts file.
        t : int, optional
            The stage of `source` whose cuts to take. By default it is this model's last stage, or
            the only one that a table or file holds.

        Examples
        --------
        >>> short = dam(stages=1)
        >>> short.end_with(policy, t=0)
        >>> round(ms.train(short).bound)
        8333
        """
        self._endings = endings_for(self.graph, source, t)

    def __repr__(self) -> str:
        times = len({stage.t for stage in self.stages})
        facts = [f"{times} stage{'s' * (times > 1)}"]
        facts += [f"{len(self.stages):,} nodes"] * (len(self.stages) > times)
        facts += ["cyclic"] * self.graph.is_cyclic + ["hidden regimes"] * self.graph.hidden
        if (discount := discount_text(self.graph, _discounts(self))) != "none":
            facts.append(f"discount {discount}")
        facts += [f"risk {self.risk}"] * (self.risk is not None)
        lines = [f"  {repr(stage)[1:-1]}" for stage in self.stages[:_SHOWN_STAGES]]
        if len(self.stages) > _SHOWN_STAGES:
            lines.append(f"  and {len(self.stages) - _SHOWN_STAGES:,} more")
        return "\n".join([f"Model: {', '.join(facts)}", *lines])


def _title(node: Node, *, has_siblings: bool) -> str:
    if node.name is not None:
        return f"stage {node.t} (node {node.name!r})"
    return f"stage {node.t} (regime {node.regime})" if has_siblings else f"stage {node.t}"


def _check_settings(model: Model) -> None:
    bound = model.bound
    _discounts_by_time(model)
    if bound is not None and not (isinstance(bound, Real) and math.isfinite(bound)):
        raise mistake(f"bound must be a finite number or None, not {bound!r}.")
    measures.checked(model.risk)
    measures.checked(model.first_stage_risk)
    read_unit(model.currency, "currency", "EUR")


def _discounts_by_time(model: Model) -> list[float]:
    given: Any = model.discount
    times = max(node.t for node in model.graph.nodes) + 1
    if isinstance(given, str) or not np.iterable(given):
        return [checked_discount(given)] * times
    if len(each := list(map(checked_discount, given))) != times:
        raise mistake(f"discount has {len(each)} values. Give one, or {times}: one a stage.")
    return each


def _discounts(model: Model) -> Floats:
    """For each node. The chance that the path goes on at all counts as a discount."""
    by_time = _discounts_by_time(model)
    pairs = zip(model.stages, model.graph.nodes, strict=True)
    return np.array([(stage.discount or by_time[node.t]) * node.survival for stage, node in pairs])


def discount_text(graph: Graph, discounts: Floats) -> str:
    acting = discounts[[bool(node.children) for node in graph.nodes]]
    if (acting == 1).all():
        return "none"
    low, high = acting.min(), acting.max()
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _require_an_end(definition: ModelDefinition, line: str) -> None:
    if not definition.graph.is_cyclic or definition.discounted_stages < math.inf:
        return
    if definition.is_risk_neutral:
        raise mistake(
            "A cycle of this graph never ends, so it needs a discount below 1, such as 0.95, or an "
            "arc that leads out of it.",
            line,
        )
    raise mistake(
        "Under a risk measure, every cycle needs a discount below 1, such as 0.95. An exit is not "
        "enough, since the measure may give it no weight.",
        line,
    )


def define(model: Any, seed: int = 0) -> ModelDefinition:
    """The model as it stands, checked as a whole, with its samples drawn from `seed`."""
    if callable(model) and not isinstance(model, Model):
        name = getattr(model, "__name__", "build")
        raise InputError(f"Expected an ms.Model, but got the function itself. Call it: {name}().")
    if not isinstance(model, Model):
        raise InputError(f"Expected an ms.Model, such as build() returns, but got {model!r:.60}.")
    _check_settings(model)
    drafts = [stage._draft for stage in model.stages]
    sign = _common_sense(drafts)
    first = {node for node, _ in model.graph.root}
    for node in first:
        for incoming in drafts[node].incoming:
            _require_initial(drafts[node], incoming)
    reads = [draft.incoming for draft in drafts]
    for parent, draft in zip(model.graph.nodes, drafts, strict=True):
        connected = None
        for child, _ in parent.children:
            if reads[child] is not connected:  # Like children share this tuple.
                connected = reads[child]
                for incoming in connected:
                    _connect(draft, drafts[child], incoming)
    for node in first:  # `first_stage` reports every state.
        for state in drafts[node].states.values():
            state._declare_outgoing()
    discounts = _discounts(model)
    for node, ending in model._endings.items():
        drafts[node] = with_ending(drafts[node], ending, sign, float(discounts[node]))
    if model.graph.hidden:
        drafts = with_beliefs(model.graph, drafts)
    risk, shared = measures.checked(model.risk), SharedParts()
    stages = [draft.finish(risk, (seed, node), shared) for node, draft in enumerate(drafts)]
    for node, parents in _parents_of_curved(model.graph, drafts).items():
        passing = [stages[parent] for parent in parents]
        draft = with_curve_rows(drafts[node], stages[node], passing, is_first=node in first)
        stages[node] = draft.finish(risk, (seed, node), shared)
    if model.graph.hidden:
        stages = with_shared_samples(model.graph, stages, discounts)
    definition = ModelDefinition(
        graph=model.graph,
        stages=tuple(stages),
        discounts=discounts,
        sign=sign,
        bound=None if model.bound is None else sign * float(model.bound),
        calendar=read_calendar(model.calendar, model.graph),
        currency=model.currency,
        unit_names=dict(drafts[0].unit_names),
        first_stage_risk=measures.checked(model.first_stage_risk),
    )
    _require_an_end(definition, model._line)
    return definition


def _parents_of_curved(graph: Graph, drafts: list[Draft]) -> dict[int, list[int]]:
    parents: dict[int, list[int]] = {node: [] for node, draft in enumerate(drafts) if draft.curves}
    if parents:
        for parent, node in enumerate(graph.nodes):
            for child, _ in node.children:
                if child in parents:
                    parents[child].append(parent)
    return parents


def _common_sense(drafts: list[Draft]) -> int:
    lines = {draft.sign: draft.cost_line for draft in reversed(drafts) if draft.sign}
    if len(lines) > 1:
        raise mistake(
            f"This stage maximises, but the one at {lines[1]} minimises. A model has one sense: "
            "write stage.minimize(-profit).",
            lines[-1],
        )
    return next(iter(lines), 1)


def _require_initial(draft: Draft, incoming: Incoming) -> None:
    if incoming.initial is None:
        raise mistake(
            f"{draft.title.capitalize()} comes first and reads {incoming.name!r}.incoming, so "
            "that state needs a starting value: add initial=.",
            incoming.line,
        )


def _connect(parent: Draft, child: Draft, incoming: Incoming) -> None:
    name = incoming.name
    if name not in parent.states:
        others = f" Its states are {', '.join(map(repr, parent.states))}." * bool(parent.states)
        raise mistake(
            f"{child.title.capitalize()} reads {name!r}.incoming, but its parent, {parent.title}, "
            f"has no state {name!r}.{others} Declare it there with stage.state({name!r}).",
            incoming.line,
        )
    outgoing = parent.states[name].outgoing
    if outgoing.shape != incoming.shape:
        raise mistake(
            f"State {name!r} has shape {incoming.shape} here, but {outgoing.shape} in "
            f"{parent.title}, which passes it on. Give it the same shape in both.",
            incoming.line,
        )
    for given, wanted in zip(outgoing.labels, incoming.axes, strict=True):
        if given is not None and wanted is not None and set(given) != set(wanted):
            raise mistake(
                f"State {name!r} has other labels here than in {parent.title}, which passes it "
                f"on: {sorted(map(str, set(given) ^ set(wanted)))[:6]} are in only one of them.",
                incoming.line,
            )
