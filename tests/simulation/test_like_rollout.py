"""Rolling out many depths at once gives what the rollout in Python gives."""

import numpy as np
import pandas as pd
import pytest
from support import known
from support.like_nodes import like_nodes

import msplan as ms
from msplan.core import like_rollout, rollout
from msplan.policy.policy import trained
from msplan.solvers import fallback


@pytest.fixture(autouse=True)
def small_jobs_use_the_kernel(monkeypatch):
    monkeypatch.setattr(fallback, "KERNEL_WORKLOAD", 0)


def simulated(policy, *, together, **options):
    """The simulation, and the depths that Python took."""
    depths, one_depth = [], rollout._one_depth
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(like_rollout, "_FEWEST_STEPS", 0 if together else np.inf)
        patch.setattr(rollout, "_one_depth", lambda *x: (depths.append(x[2]), one_depth(*x))[1])
        return ms.simulate(policy, **options), depths


def assert_same_simulation(policy, in_python=(), **options):
    (fast, depths), (plain, _) = (simulated(policy, together=x, **options) for x in (True, False))
    assert depths == list(in_python)
    np.testing.assert_allclose(fast.costs, plain.costs, rtol=1e-9)
    pd.testing.assert_frame_equal(fast.table, plain.table, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("seed", "numbers"), [(0, 2**20), (1, 1000), (2, 1)])
def test_a_lattice_in_windows_of_any_length(seed, numbers, monkeypatch):
    monkeypatch.setattr(like_rollout, "_MOST_NUMBERS", numbers)
    assert_same_simulation(ms.train(like_nodes(seed, 6), iterations=20), paths=24)


def test_every_path():
    assert_same_simulation(ms.train(like_nodes(3, 3), iterations=5), exact=True)


def test_cuts_in_read_only_memory():
    policy = ms.train(like_nodes(3, 3), iterations=5)
    for one in trained(policy)._scaled_result.costs_to_go.values():
        one.cuts.storage[0].flags.writeable = False
    assert_same_simulation(policy, paths=5)


def test_python_takes_a_stage_with_integers():
    policy = ms.train(like_nodes(4, 5, whole_at=2), "sddp", iterations=2, integer_cuts="benders")
    assert_same_simulation(policy, in_python=[2], paths=6)


def test_an_endless_horizon():
    assert_same_simulation(ms.train(known.stationary_hydro(), iterations=9), paths=9, stages=12)


def test_a_stage_with_no_feasible_decision_is_reported():
    def model(last_demand):
        built = ms.Model(4)
        for stage in built.stages:
            stock = stage.state("stock", lower=0, upper=9, initial=0)
            made = stage.variable("made", lower=0, upper=5)
            demand = stage.random("demand", [1, last_demand if stage.t == 3 else 2])
            stage.constrain(stock.outgoing == stock.incoming + made - demand)
            stage.minimize(made + stock.outgoing)
        return built

    policy = ms.train(model(2), iterations=3)
    with pytest.raises(ms.Error, match="Stage 3 is infeasible"):
        simulated(policy, together=True, paths=20, model=model(8))


def test_paths_share_a_solve_only_while_their_pasts_agree():
    nodes = np.array([[0, 0, 0, 0], [1, 2, 1, 1], [3, 3, 3, -1]])
    listed = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [0, 0, 1, -1]])
    plan = like_rollout.Schedule.of(nodes, listed, np.array([7, 7, 7, 2]))
    assert plan.solve_of.tolist() == [[0, 0, 0, 1], [2, 4, 2, 3], [5, 6, 7, -1]]
