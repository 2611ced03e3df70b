"""Cuts for every node of a lattice's stage, from one solve of each node in the next."""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup, distinct
from msplan.methods.sddp.compiled_passes.driver import SharedLayer
from msplan.methods.sddp.cuts import tangents_of
from msplan.methods.sddp.worker import ByChild, Safeguard, SddpWorker, Setup


class CutSharing(Safeguard):
    """Without it, a path refines one node a stage, and the others starve."""

    def __init__(self, setup: Setup) -> None:
        self.layers = {group.name: layer for layer in _layers(setup) for group in layer.groups}

    def watches(self, setup: Setup, group: NodeGroup) -> bool:
        return False

    def after_cut(
        self, worker: SddpWorker, group: NodeGroup, state: Floats, solutions: ByChild, value: float
    ) -> None:
        if (layer := self.layers.get(group.name)) is None:
            return
        solutions, failed = dict(solutions), set()
        for child, picks in layer.picks.items():
            if child not in solutions:
                subproblem = worker.subproblems[child]
                if subproblem.program.nonlinear is not None:
                    low, high = worker.setup.model.incoming_ranges[child]
                    if ((state[picks] < low) | (state[picks] > high)).any():
                        failed.add(child)  # It is shown convex only at its own parents' states.
                        continue
                solutions[child] = subproblem.solve_all(state[picks], subproblem.relaxation)
                if np.count_nonzero(solutions[child].status):
                    failed.add(child)
        for other in layer.groups:
            if other is not group and failed.isdisjoint(other.children):
                cost_to_go = worker.costs_to_go[other.name]
                worker.cut(other, state, tangents_of(other, cost_to_go, solutions))


def _layers(setup: Setup) -> list[SharedLayer]:
    groups, first_parent, links = distinct(setup.groups), dict[tuple, int](), []
    for number, group in enumerate(groups):
        elements = setup.model.links[group.name].elements.tobytes()
        parents = {first_parent.setdefault((child, elements), number) for child in group.children}
        links += [(number, parent) for parent in parents - {number}]
    if not links:
        return []
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(len(links)), np.transpose(links)), (len(groups),) * 2)
    layers: dict[int, SharedLayer] = {}
    for group, label in zip(groups, connected_components(graph, False)[1].tolist(), strict=True):
        layer = layers.setdefault(label, SharedLayer([], {}))
        layer.groups.append(group)
        layer.picks.update(group.picks)
    return [layer for layer in layers.values() if len(layer.groups) > 1]
