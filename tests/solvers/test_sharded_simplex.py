"""Shards give HiGHS's optima and the same bits on any number of threads, and share their bases."""

import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support.linear_programs import random_stage, referee
from support.networks import network

from msplan import deadline
from msplan.solvers.compiled.sparse_simplex import ShardedSimplex, basis_store
from msplan.solvers.compiled.sparse_simplex.sharded import MOST_SHARDS, ShardCosts
from msplan.solvers.interface import Batch, CutPool
from msplan.solvers.threads import run_chains, using_threads

NO_CUTS = CutPool(np.empty(0, np.int64))


def batch(table, which, state=()):
    return Batch(np.array([state], float), table, np.array(which), True)


def pivots(solver):
    return sum(kernel.work.pivots for kernel in solver.kernels)


@pytest.mark.parametrize("seed", range(5))
def test_matches_highs_as_cuts_arrive_and_bases_are_overwritten(seed, monkeypatch):
    monkeypatch.setattr(basis_store, "BASIS_BYTES", 0)
    stage = random_stage(seed, size=20, outcomes=13)
    solver = ShardedSimplex(stage.program, stage.lazy)
    for turn, state in enumerate(stage.states[:4]):
        with using_threads(2):
            found = solver.solve(batch(stage.table, range(13), state), np.arange(13)[::-1])
        assert not found.status.any()
        for outcome in (turn, 12 - turn):
            assert found.bound[outcome] == pytest.approx(stage.optimum(turn, outcome), abs=1e-7)
        stage.add_cuts(25)


def test_no_bit_depends_on_which_shard_runs_first(monkeypatch):
    program, table = network(5, 3, outcomes=40)

    def answers(threads):
        solver = ShardedSimplex(program, NO_CUTS)
        with using_threads(threads):
            found = [solver.solve(batch(table, range(first, 40))) for first in (25, 0, 10)]
        return b"".join(one.primal.tobytes() + one.duals.tobytes() for one in found)

    alone = answers(1)
    assert answers(3) == alone
    monkeypatch.setattr(f"{ShardedSimplex.__module__}.run_chains", lambda x: run_chains(x[::-1]))
    assert answers(1) == alone


def test_other_costs_share_the_bases_and_keep_their_own_optimum():
    program, table = network()
    dearer = replace(program, cost=program.cost * np.linspace(1, 1.001, program.columns))
    solver = ShardedSimplex(program, NO_CUTS)
    twin, optimum = solver.with_cost(dearer), solver.solve(batch(table, [0])).bound
    cold = pivots(solver)
    expected = referee(dearer.realise(table[0]), NO_CUTS, np.empty(0))
    assert twin.solve(batch(table, [0])).bound == pytest.approx([expected], rel=1e-9)
    assert solver.solve(batch(table, [0] * 9)).bound == pytest.approx(optimum.repeat(9), rel=1e-9)
    assert len(solver.kernels) > 1
    assert pivots(solver) < 1.2 * cold


def test_a_like_stage_spares_the_cold_start():
    program, table = network()
    longer = program.with_columns(np.ones(1), np.zeros(1), np.ones(1))
    first, second = (ShardedSimplex(one, NO_CUTS) for one in (longer, program))
    second.first_bases = first.first_bases
    optimum = first.solve(batch(table, [0])).bound
    assert second.solve(batch(table, [0])).bound == pytest.approx(optimum)
    assert pivots(second) < pivots(first) / 10


def test_there_are_fewer_shards_where_each_has_a_dear_first_solve():
    assert ShardCosts(first=50, later=50).shards_for(20) == MOST_SHARDS
    assert ShardCosts(first=300, later=50).shards_for(20) == 2
    assert ShardCosts(first=300, later=50).shards_for(3) == 1
    assert ShardCosts().shards_for(20) == 2


def test_chains_run_side_by_side_and_each_in_its_order():
    meeting, done = threading.Barrier(2, timeout=30), [[], [], []]
    chains = [[partial(own.append, step) for step in range(50)] for own in done]
    with using_threads(2):
        run_chains([[meeting.wait, *chains[0]], [meeting.wait, *chains[1]], chains[2]])
    assert done == [list(range(50))] * 3


def test_the_deadline_reaches_another_thread_and_its_stop_comes_back():
    meeting, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def step():
        meeting.wait()
        if threading.current_thread() is not caller:
            deadline.check()

    with deadline.Deadline(0) as limit, using_threads(2), pytest.raises(deadline.Stopped):
        limit.grace_ends = 0
        run_chains([[step], [step]])
