"""`Subproblem.nearest_feasible` for many like nodes, with one solver for each template."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from msplan.arrays import Floats
from msplan.core.subproblem import Subproblem
from msplan.lowering.templates import as_one_stage, template_of
from msplan.solvers.interface import Status

_MOST_ENTRIES = 1000  # Beyond that, changing a solver's matrix may take longer than building one.


class NearestStates:
    """For those small nodes that share a template and have no feasibility cuts."""

    def __init__(self, subproblems: Mapping[int, Subproblem]) -> None:
        self._subproblems = subproblems
        self._places: dict[int, tuple[Subproblem, int]] = {}
        alike = defaultdict(list)
        for node, one in subproblems.items():
            if type(one) is Subproblem and one.cost_to_go and not one.cost_to_go.feasibility:
                alike[template_of(one.stage)].append(node)
        for nodes in alike.values():
            stages = [subproblems[node].stage for node in nodes]
            is_worthwhile = len(nodes) > 1 and stages[0].program.matrix.nnz <= _MOST_ENTRIES
            if is_worthwhile and (stage := as_one_stage(stages)) is not None:
                joint = Subproblem(stage, subproblems[nodes[0]].outgoing, None, 1.0)
                self._places |= {node: (joint, outcome) for outcome, node in enumerate(nodes)}

    def outgoing(self, incoming: dict[int, Floats]) -> dict[int, Floats]:
        """An outgoing state that each node can reach under its first outcome, from as near to its
        incoming state as is feasible. Other nodes, and those with no answer, are left out."""
        asked = defaultdict(list)
        for node in incoming:
            if node in self._places:
                asked[self._places[node][0]].append(node)
        found = {}
        for joint, nodes in asked.items():
            which = np.array([self._places[node][1] for node in nodes])
            solutions = joint.nearest_feasible(np.array([incoming[node] for node in nodes]), which)
            for node, status, primal in zip(nodes, solutions.status, solutions.primal, strict=True):
                if status == Status.OPTIMAL:
                    found[node] = primal[self._subproblems[node].outgoing]
        return found
