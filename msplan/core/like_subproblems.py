"""Subproblems that differ only in their numbers, given their compiled solvers all at once."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.subproblem import Subproblem, tie_costs_of, with_tie_costs
from msplan.lowering.program import ProgramNumbers
from msplan.lowering.templates import template_of
from msplan.solvers.fallback import KERNEL
from msplan.solvers.stage_solver import StageSolver

if TYPE_CHECKING:
    from msplan.solvers.compiled.dual_simplex.like_solvers import LikeSolvers

_MOST_MEMBERS = 256  # Enough to hide numpy's cost for each call. A set is built whole, when needed.
_MOST_NUMBERS = 2000  # In a program. Beyond that, setting up is little beside the solves.


class LikeSubproblems:
    """Small linear subproblems of one template. The `first` stands for the structure of all.

    `exact` and `policy` solve what each member's solvers of those names do, but with no fallback.
    They are None if the dense kernel would not take the members.
    """

    def __init__(self, members: dict[int, Subproblem]) -> None:
        self.nodes, self.members = list(members), list(members.values())
        self.first = self.members[0]

    @cached_property
    def outcome_counts(self) -> Ints:
        return np.array([len(one.stage.table) for one in self.members])

    @cached_property
    def tie_costs(self) -> Floats:
        if self.first.cost_to_go is None:
            return np.zeros((len(self.members), len(self.first.outgoing)))
        return np.ascontiguousarray(tie_costs_of(self._numbers, self.first.outgoing))

    @cached_property
    def exact(self) -> "LikeSolvers | None":
        return self._solvers(
            self.first.exact, np.zeros((len(self.nodes), len(self.first.outgoing)))
        )

    @cached_property
    def policy(self) -> "LikeSolvers | None":
        ties = self.tie_costs
        return self._solvers(self.first.policy, ties) if ties.any() else self.exact

    @cached_property
    def _numbers(self) -> ProgramNumbers:
        return ProgramNumbers.of([one.stage.program for one in self.members])

    def _solvers(self, solver: StageSolver, ties: Floats) -> "LikeSolvers | None":
        first, counts, compiled = self.first, self.outcome_counts, solver.compiled
        if compiled is None or compiled[0] != KERNEL.name:
            return None
        from msplan.solvers.compiled.dual_simplex.like_solvers import LikeSolvers  # With llvmlite.

        numbers, table = self._numbers, np.concatenate([one.stage.table for one in self.members])
        if later := [(x.discount, x.cost_to_go.lower_bound) for x in self.members if x.cost_to_go]:
            numbers = numbers.with_column(*np.array(later).T)
            numbers.cost[:, first.outgoing] += ties
            table = with_tie_costs(table, first.program, first.outgoing, ties.repeat(counts, 0))
        return LikeSolvers(compiled[1], numbers, table, counts)


def like_subproblems(subproblems: Mapping[int, Subproblem]) -> list[LikeSubproblems]:
    """Those that are small and linear and have one theta at most, in sets of neighbours."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for node, one in subproblems.items():
        if _is_plain(one):
            alike[template_of(one.stage), one.outgoing.tobytes(), one.cost_to_go is None].append(
                node
            )
    return [
        LikeSubproblems({node: subproblems[node] for node in nodes[at : at + _MOST_MEMBERS]})
        for nodes in alike.values()
        if not subproblems[nodes[0]].stage.program.is_integer
        for at in range(0, len(nodes), _MOST_MEMBERS)
    ]


def _is_plain(subproblem: Subproblem) -> bool:
    """A subclass has its own way to solve."""
    stage, later = subproblem.stage, subproblem.cost_to_go
    return (
        type(subproblem) is Subproblem
        and stage.program.is_linear
        and not stage.incoming_as_data
        and len(stage.program.cost) + len(stage.program.matrix.data) <= _MOST_NUMBERS
        and (later is None or (later.parts == 1 and not len(later.bits) + len(later.factor)))
    )
