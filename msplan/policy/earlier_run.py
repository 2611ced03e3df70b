"""An earlier run's cuts matched to a new model, with a proof of which still hold.

A cut bounds the value of all that follows its node. So it holds if all that follows is as it was:
the arcs, the risk measures, the discount and every later stage. It also holds if the horizon now
goes on after the old end, once a lower bound on the added stages is added to it, since a risk
measure is monotone and passes a constant through.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup, children_first, distinct, node_groups
from msplan.core.saddle import SaddleCostToGo
from msplan.core.warm_start import EarlierCuts, WarmStart
from msplan.deadline import watched
from msplan.errors import InputError
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.lower_bounds import lower_bounds
from msplan.model.definition import ModelDefinition, StageDefinition
from msplan.policy.inputs import nodes_at
from msplan.policy.outgoing import OutgoingState
from msplan.runs.difference import model_difference
from msplan.runs.run import Run
from msplan.scenarios.graph import Graph
from msplan.tolerances import ROUNDING

_ONE_STAGE = Graph.linear(1)
_RECENT = 0.2  # The share of a run's paths that tells how exact it was in the end.


def require_cuts(run: Run, shift: int) -> None:
    if not run.result.costs_to_go:
        raise InputError(
            f"The earlier run has no cuts to start from. It was trained by {run.method}, and only "
            "sddp and dasc make them, for two stages or more."
        )
    graph = run.definition.graph
    if not graph.is_cyclic and shift > (last := max(node.t for node in graph.nodes)):
        raise InputError(f"shift is {shift}, but the earlier run's last stage is {last}.")


def warm_start_from(run: Run, model: LoweredModel, shift: int) -> WarmStart:
    """Stage `t` of `model` was stage `t + shift` of `run`."""
    if model.has_processes or any(
        isinstance(one, SaddleCostToGo) for one in run.result.costs_to_go.values()
    ):
        raise InputError(
            "A warm start is not supported with price states or hidden regimes. Leave it out."
        )
    match = _Match(run, model, shift)
    lifts, cuts, shares_a_state = match.lifts(), {}, False
    for group in distinct(match.groups):
        source = match.source(group.name)
        old, new = OutgoingState.of(match.old, source), OutgoingState.of(model, group.name)
        shares_a_state |= not new.names or not set(new.names).isdisjoint(old.names)
        function = _restated(run.result.costs_to_go[source], old.names, new.names)
        lift, is_same = lifts.get(group.name, (None, False))
        is_borrowed = source != match.before[group.name]
        cuts[group.name] = EarlierCuts(
            function.in_units(model.outgoing_units(group.name), model.units.cost),
            None if is_borrowed or old.names != new.names else lift,
            is_same,
            is_borrowed,
        )
    if cuts and not shares_a_state:
        raise InputError(
            f"The earlier run's states are {', '.join(old.names[:6]) or 'none'}, and this model "
            "has none of those. States are matched by name, so give them the same names."
        )
    residuals = run.result.memory.get("residuals", np.empty(0))
    last = residuals[int(len(residuals) * (1 - _RECENT)) :]
    last = last[np.isfinite(last)]
    return WarmStart(cuts, float(last.mean()) / model.units.cost if len(last) else 0.0)


class _Match:
    """`before[node]` is the node of the earlier run at that time, or None beyond its end."""

    def __init__(self, run: Run, model: LoweredModel, shift: int) -> None:
        self.run, self.new, self.old = run, model, LoweredModel(run.definition)
        self.groups = node_groups(model)
        nodes = model.graph.nodes
        layers = {t: nodes_at(run.definition, t + shift) for t in {node.t for node in nodes}}
        self.before = {
            node: self._counterpart(node, layers[nodes[node].t])
            for node in model.definition.reachable
        }
        self._is_unchanged: dict[int, bool] = {}

    def _counterpart(self, node: int, layer: list[int]) -> int | None:
        own, old = self.new.graph.nodes[node], self.old.graph.nodes
        named = [x for x in layer if own.name is not None and old[x].name == own.name]
        return min(named or layer, key=lambda x: abs(old[x].regime - own.regime), default=None)

    def source(self, node: int) -> int:
        """The earlier node whose cuts stand for this one's."""
        before = self.before[node]
        if before not in self.run.result.costs_to_go:
            before = self._counterpart(node, self._last_with_cuts)
        assert before is not None
        return before

    @cached_property
    def _last_with_cuts(self) -> list[int]:
        times = {node: self.old.graph.nodes[node].t for node in self.run.result.costs_to_go}
        last = max(times.values())
        return [node for node, t in times.items() if t == last]

    def lifts(self) -> dict[int, tuple[float, bool]]:
        """For each group with a proof: the least by which its cost-to-go now exceeds the earlier
        one, and whether the two are the same."""
        options = self.run.settings.get("options", {})
        if options.get("assume_convex") or options.get("modulus") is not None:
            return {}  # Those cuts were never proven.
        groups, is_cyclic = children_first(self.groups), self.new.graph.is_cyclic
        # Round a cycle, all are taken to be the same until a difference has spread to them.
        found = {group.name: (0.0, True) for group in groups if is_cyclic}
        while True:
            count = len(found)
            for group in watched(groups, "Comparing with the earlier run"):
                if is_cyclic and group.name not in found:
                    continue
                if (lift := self._lift(group, found)) is None:
                    found.pop(group.name, None)
                else:
                    found[group.name] = lift
            if not is_cyclic or len(found) == count:
                return found

    def _lift(
        self, group: NodeGroup, found: dict[int, tuple[float, bool]]
    ) -> tuple[float, bool] | None:
        if (before := self.before[group.name]) is None:
            return None
        if not self.old.children(before):
            floor = -np.inf if self.new.graph.is_cyclic else self._floors[group.name]
            return (floor, False) if floor > -np.inf else None
        later = []
        for child in group.children:
            if child in self.groups:
                if (lift := found.get(self.groups[child].name)) is None:
                    return None
                # Others of its group may have had another future.
                if not self._had_one_future(child, self.groups[child].name):
                    return None
                later.append(lift)
            elif (was := self.before[child]) is None or self.old.children(was):
                return None
            else:
                later.append((0.0, True))
        if not self._has_same_step(group, before):
            return None
        discounts = self.new.definition.discounts[group.children].tolist()
        least = min(d * lift for d, (lift, _) in zip(discounts, later, strict=True))
        return least, all(is_same for _, is_same in later)

    @cached_property
    def _floors(self) -> dict[int, float]:
        return lower_bounds(self.new, self.groups)[0]

    def _had_one_future(self, node: int, other: int) -> bool:
        first, second = self.before[node], self.before[other]
        if first is None or second is None:
            return False
        stages = self.old.definition.stages
        is_alike = self.old.children(first) == self.old.children(second)
        return is_alike and stages[first].risk == stages[second].risk

    def _has_same_step(self, group: NodeGroup, before: int) -> bool:
        """Whether the arcs, the risk measure and the children's stages are as they were."""
        old, new = self.old, self.new.original
        arcs, old_arcs = new.children(group.name), old.children(before)
        if [self.before[child] for child, _ in arcs] != [child for child, _ in old_arcs]:
            return False
        if not np.allclose([p for _, p in arcs], [p for _, p in old_arcs], ROUNDING, 0):
            return False
        # Cuts below integer stages may count on which states are whole numbers.
        was_whole = old.definition.stages[before].integer[old.links[before].symbols]
        for node in group.nodes:
            is_whole = new.definition.stages[node].integer[new.links[node].symbols]
            if not np.array_equal(was_whole, is_whole):
                return False
        # The node's own stage may differ in all but what it says of the future.
        future = replace(old.definition.stages[before], risk=new.definition.stages[group.name].risk)
        if _differ(old.definition, old.definition.stages[before], new.definition, future):
            return False
        return all(self._is_same_stage(child) for child in group.children)

    def _is_same_stage(self, node: int) -> bool:
        """Cuts are proven only over the range of states that the stage could receive then."""
        if node not in self._is_unchanged:
            old, new, before = self.old, self.new.original, self.before[node]
            assert before is not None
            then, now = old.incoming_ranges[before], new.incoming_ranges[node]
            then_and_now = old.definition, old.definition.stages[before], new.definition
            discounts = old.definition.discounts[before], new.definition.discounts[node]
            self._is_unchanged[node] = (
                (discounts[0] == discounts[1] or not old.children(before))
                and not _differ(*then_and_now, new.definition.stages[node])
                and bool((now.low >= then.low).all() and (now.high <= then.high).all())
            )
        return self._is_unchanged[node]


def _differ(
    old: ModelDefinition,
    old_stage: StageDefinition,
    new: ModelDefinition,
    new_stage: StageDefinition,
) -> bool:
    """In the stages or the models' settings. Where a solve or a path starts does not count."""

    def alone(model: ModelDefinition, stage: StageDefinition) -> ModelDefinition:
        incoming = tuple(replace(block, initial=None) for block in stage.incoming)
        stage = replace(stage, incoming=incoming, start=np.zeros(len(stage.start)))
        return ModelDefinition(_ONE_STAGE, (stage,), np.ones(1), model.sign, model.bound)

    return model_difference(alone(old, old_stage), alone(new, new_stage)) is not None


def _restated(function: CostToGo, old: list[str], new: list[str]) -> CostToGo:
    """Over other states. Those that are new are worth nothing, and those that are gone are 0."""
    if old == new:
        return function
    to_new = np.equal.outer(np.array(old, object), np.array(new, object)).astype(float)
    rows = function.cuts.coefficients
    on_states, on_bits, on_thetas = np.split(rows, [function.states, function.lifted], axis=1)
    usable = on_thetas.any(axis=1) & ~on_bits.any(axis=1)
    restated = CostToGo(function.factor @ to_new, function.lower_bound, function.parts)
    restated.extend(
        np.hstack([on_states @ to_new, on_thetas])[usable], function.cuts.intercepts[usable]
    )
    return restated
