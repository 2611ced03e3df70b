"""Branch and bound for small stages, over the compiled simplex solvers.

A library's search spends milliseconds before its first node, and a stage is solved many thousand
times. Here the open nodes of all solves of a batch go to the LP solver in one call. There are no
cutting planes, so a search that grows long is given up, and goes to the next solver.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.more_varying import MoreVarying
from msplan.lowering.program import Program, Varying
from msplan.lowering.variants import relaxed
from msplan.solvers.fallback import KERNEL_WORKLOAD
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.stage_solver import StageSolver
from msplan.solvers.verification import Verifier, entry_places
from msplan.tolerances import NEGLIGIBLE, ROUNDING

# One search's nodes, and those times the rows and columns: about the time of a short one by HiGHS.
MOST_NODES, _MOST_WORK = 2000, 150_000
_NODES_A_ROUND = 32  # With fewer, a round's time goes to numpy's overhead.
_NUMBERS_AT_ONCE = 20_000  # Solves times integer columns, which bounds the open nodes' memory.
_PENALTY = 1e3  # For breaking a row, as a multiple of the largest cost.
_PATIENCE = 8  # Searches given up, beyond those that ended, before no more are tried.


class _Nodes(NamedTuple):
    """Open nodes of several searches. `bound` and `value` are the parent's dual and primal
    objectives. The node came of moving a column by `step`; `branch` is twice its number, plus 1
    for a move up."""

    search: Ints
    lower: Floats
    upper: Floats
    bound: Floats
    value: Floats
    branch: Ints
    step: Floats

    def take(self, at: np.ndarray) -> "_Nodes":
        return _Nodes._make(part[at] for part in self)

    @classmethod
    def joined(cls, parts: list["_Nodes"]) -> "_Nodes":
        return (
            parts[0]
            if len(parts) == 1
            else cls._make(map(np.concatenate, zip(*parts, strict=True)))
        )


class _Incumbents:
    """For each search: its best point and value, and the least bound of its closed nodes.

    `leaves` are those nodes, if there is only one search.
    """

    def __init__(self, count: int, columns: int, gap: float) -> None:
        self.point = np.full((count, columns), np.nan)
        self.value, self.bound, self.cutoff = np.full((3, count), np.inf)
        self._gap = max(gap, 10 * ROUNDING)
        self.leaves: list[_Nodes] = []

    def offer(self, search: Ints, values: Floats, points: Floats) -> None:
        better = np.flatnonzero(values < self.value[search])
        better = better[np.argsort(-values[better], kind="stable")]  # The best is written last.
        at, values = search[better], values[better]
        self.value[at], self.point[at] = values, points[better]
        self.cutoff[at] = values - self._gap * np.abs(values) - ROUNDING

    def close(self, nodes: _Nodes, at: Bools) -> None:
        np.minimum.at(self.bound, nodes.search[at], nodes.bound[at])
        if len(self.bound) == 1:
            self.leaves.append(nodes.take(at))


class BranchAndBound:
    """Answers optimal or failed. Its pseudocosts carry over from each search to the next.

    Cuts only raise a node's bound. So a search that is repeated, as a first stage's is, starts
    from the last one's leaves.
    """

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self._integers = program.incoming + np.flatnonzero(program.integer[program.incoming :])
        self._bounded = MoreVarying(_elastic(relaxed(program)), ("lower", "upper"), self._integers)
        linear = self._bounded.program
        unlisted = np.empty((0, linear.varying.width))
        self._linear = StageSolver(linear, unlisted, lazy, workload=KERNEL_WORKLOAD)
        self._verifier = Verifier(program, lazy)
        self._gains, self._trials = np.zeros((2, 2 * len(self._integers)))
        self._credit = _PATIENCE
        self._last: tuple[bytes, list[_Nodes]] = b"", []
        self._most_nodes = min(MOST_NODES, _MOST_WORK // (program.rows + program.columns))

    def solve(self, batch: Batch) -> Solutions:
        solutions, start = Solutions.failed(self.program, batch), 0
        while start < len(batch.which) and self._credit > 0:
            count = min(self._credit, 1 + _NUMBERS_AT_ONCE // len(self._integers))
            part = slice(start, start + count)
            solutions.put(part, self._search(batch.part(part)))
            start += count
        return solutions

    def _search(self, batch: Batch) -> Solutions:
        count, table = len(batch.which), self._bounded.widened(batch.table[batch.which])
        problem = batch.incoming.tobytes() + table.tobytes()
        nodes = self._last_leaves(problem) or self._roots(table)
        best, solved = _Incumbents(count, self.program.columns, batch.gap), np.zeros(count, int)
        while len(nodes.search):
            chosen, waiting = _next_nodes(nodes, best)
            solved += np.bincount(chosen.search, minlength=count)
            nodes = self._expand(chosen, batch.incoming, table, best)
            if waiting is not None:
                nodes = _Nodes.joined([nodes, waiting])
            is_closed = nodes.value >= best.cutoff[nodes.search]
            if (is_closed := is_closed | (solved[nodes.search] > self._most_nodes)).any():
                best.close(nodes, is_closed)
                nodes = nodes.take(~is_closed)
        self._credit += count - 2 * int((solved > self._most_nodes).sum())
        self._last = problem, best.leaves
        return self._verifier.verify_integer(batch, best.point, best.bound)

    def _roots(self, table: Floats) -> _Nodes:
        lower, upper = (table[:, self._bounded.places[part]] for part in ("lower", "upper"))
        lower, upper = np.ceil(lower - NEGLIGIBLE), np.floor(upper + NEGLIGIBLE)
        least, zeros = np.full(len(table), -np.inf), np.zeros(len(table))
        return _Nodes(np.arange(len(table)), lower, upper, least, least, zeros.astype(int), zeros)

    def _last_leaves(self, problem: bytes) -> _Nodes | None:
        last, parts = self._last
        if (
            problem != last
            or not parts
            or len((leaves := _Nodes.joined(parts)).search) > MOST_NODES
        ):
            return None
        return leaves._replace(value=leaves.bound, step=0 * leaves.step)

    def _expand(self, nodes: _Nodes, incoming: Floats, table: Floats, best: _Incumbents) -> _Nodes:
        """Solves the nodes' relaxations, and returns their children."""
        search, columns = nodes.search, self.program.columns
        table, places = table[search], self._bounded.places
        table[:, places["lower"]], table[:, places["upper"]] = nodes.lower, nodes.upper
        states = incoming if len(incoming) == 1 else incoming[search]
        found = self._linear.solve_in_order(states, table)
        is_solved = found.status == Status.OPTIMAL
        bound = np.where(is_solved, np.maximum(found.bound, nodes.bound), nodes.bound)
        bound[found.status == Status.INFEASIBLE] = np.inf
        is_feasible = is_solved & (found.primal[:, columns:].sum(axis=1) <= NEGLIGIBLE)
        learnt = is_feasible & (nodes.step > 0)
        gains = (found.objective - nodes.value)[learnt] / nodes.step[learnt]
        np.add.at(self._gains, nodes.branch[learnt], gains)
        np.add.at(self._trials, nodes.branch[learnt], 1)

        point = np.minimum(np.maximum(found.primal[:, self._integers], nodes.lower), nodes.upper)
        is_fractional = np.abs(point - np.rint(point)) > NEGLIGIBLE
        is_split = is_fractional.any(axis=1)
        if (is_whole := is_feasible & ~is_split).any():
            best.offer(
                search[is_whole], found.objective[is_whole], found.primal[is_whole, :columns]
            )
        # A root that breaks a row is most likely infeasible, which only a library may declare.
        is_split &= (found.objective < best.cutoff[search]) & (is_feasible | (nodes.step > 0))
        parents = nodes._replace(bound=bound, value=found.objective)
        best.close(parents, ~is_split)
        return self._children(parents, np.flatnonzero(is_split), point, is_fractional)

    def _children(self, nodes: _Nodes, split: Ints, point: Floats, is_fractional: Bools) -> _Nodes:
        """Branches on the column whose two children promise the largest product of gains. The
        child nearer the point comes first."""
        if not len(split):
            return nodes.take(split)
        mean = (self._gains.sum() + 1) / (self._trials.sum() + 1)
        rates = np.where(self._trials > 0, self._gains / np.maximum(self._trials, 1), mean)
        rates = np.maximum(rates, mean / 1000)
        point = point[split]
        above = point - np.floor(point)
        scores = above * (1 - above) * (rates[::2] * rates[1::2])
        column = np.where(is_fractional[split], scores, -1.0).argmax(axis=1)
        value = point[np.arange(len(split)), column]
        floor = np.floor(value)
        is_near_up = value - floor > 0.5
        is_up = np.concatenate([is_near_up, ~is_near_up])
        split, column, value, floor = (
            np.concatenate([x, x]) for x in (split, column, value, floor)
        )
        children = nodes.take(split)
        children.lower[is_up, column[is_up]] = floor[is_up] + 1
        children.upper[~is_up, column[~is_up]] = floor[~is_up]
        return children._replace(branch=2 * column + is_up, step=np.abs(floor + is_up - value))


def _next_nodes(nodes: _Nodes, best: _Incumbents) -> tuple[_Nodes, _Nodes | None]:
    """Those to solve now, and any that wait. A search takes its lowest nodes, and also its newest,
    which dives for an incumbent. Each search's nodes are neighbours, for the warm start."""
    if len(nodes.search) <= _NODES_A_ROUND:
        return nodes, None
    searches, newest, counts = np.unique(nodes.search, return_index=True, return_counts=True)
    priority = nodes.value.copy()
    priority[newest] = -np.inf
    order = np.lexsort((priority, nodes.search))
    rank = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    is_chosen = rank < max(2, _NODES_A_ROUND // len(searches))
    return nodes.take(order[is_chosen]), nodes.take(order[~is_chosen])


def _elastic(program: Program) -> Program:
    """A relaxation in which rows may be broken at a price, in columns that follow the program's.

    The compiled solvers do not prove infeasibility. This way an infeasible node has a high bound.
    """
    varying, sides = program.varying, []
    for part, sign in (("row_lower", 1.0), ("row_upper", -1.0)):
        rows = np.union1d(np.flatnonzero(np.isfinite(getattr(program, part))), varying.at(part))  # type: ignore[arg-type]
        sides.append(sign * sparse.eye_array(program.rows, format="csc")[:, rows])
    slacks = sparse.hstack(sides, "csr")
    count, price = slacks.shape[1], _PENALTY * np.abs(program.cost).max(initial=1.0)
    wider = program.with_columns(np.full(count, price), np.zeros(count), np.full(count, np.inf))
    # By hand, because each varying entry must be found again, even one that is zero.
    matrix = program.matrix
    ends = np.repeat(matrix.indptr[1:], np.diff(slacks.indptr))
    data = np.insert(matrix.data, ends, slacks.data)
    indices = np.insert(matrix.indices, ends, program.columns + slacks.indices)
    joined = sparse.csr_array((data, indices, matrix.indptr + slacks.indptr), wider.matrix.shape)
    positions = dict(varying.positions)
    if "matrix" in positions:
        at = positions["matrix"]
        positions["matrix"] = at + slacks.indptr[entry_places(matrix, at)[0]]
    return replace(wider, matrix=joined, varying=Varying(positions))
