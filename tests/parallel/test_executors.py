"""Results do not depend on where the work runs, nor on losing a worker."""

import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from support import known

import msplan as ms
from msplan.parallel import processes


def stock_model():
    model = ms.Model(6)
    for stage in model.stages:
        stock = stage.state("stock", 3, lower=0, upper=20, initial=5)
        bought, short = (stage.variable(name, 3, lower=0) for name in ("bought", "short"))
        demand = stage.random("demand", lambda rng, n: rng.gamma(4, 1, (n, 3)), samples=12)
        price = stage.random("price", stats.uniform(1, 2))
        stage.constrain(stock.outgoing == stock.incoming + bought + short - demand)
        stage.constrain(bought.sum() <= 13)
        stage.minimize(price * bought.sum() + short @ [9, 8, 7] + 0.1 * stock.outgoing.sum())
    return model


def train(**where):
    return ms.train(stock_model(), iterations=25, forward_paths=3, seed=4, **where)


def assert_same_cuts(one, other):
    for node, cost_to_go in one._run.result.costs_to_go.items():
        cuts = other._run.result.costs_to_go[node].cuts
        assert np.array_equal(cost_to_go.cuts.coefficients, cuts.coefficients)
        assert np.array_equal(cost_to_go.cuts.intercepts, cuts.intercepts)
    assert one.log.bound.tolist() == other.log.bound.tolist()


@pytest.fixture(scope="module")
def alone():
    return train()


def test_two_workers_give_the_same_cuts_and_simulation(alone):
    assert_same_cuts(alone, train(workers=2))
    one, two = (ms.simulate(alone, 2100, workers=workers) for workers in (1, 2))
    assert np.array_equal(one.costs, two.costs)
    assert one.table.equals(two.table)


def test_a_workers_error_arrives_as_it_was():
    model = known.reservoir()
    model.stages[2].constrain(model.stages[2].variable("x", upper=1) >= 2)
    with pytest.raises(ms.InfeasibleError, match="Stage 2"):
        ms.train(model, workers=2, forward_paths=2)


def test_more_workers_than_paths_get_advice_in_the_log(caplog):
    with caplog.at_level("INFO", "msplan"):
        ms.train(known.reservoir(), workers=2)
    assert "set forward_paths to 2" in caplog.text


@pytest.fixture(scope="module")
def optimum():
    policy = ms.train(stock_model(), seed=4, gap=1e-3)
    return policy.interval[1]


def test_a_lost_process_costs_nothing_but_time(monkeypatch, alone, optimum):
    started, popen = [], subprocess.Popen

    def remember(command, **options):
        process = popen(command, **options)
        started.extend([process] * (processes._START in command))
        return process

    monkeypatch.setattr(subprocess, "Popen", remember)
    policy = train(workers=2, progress=lambda row: row["iteration"] == 5 and started[0].kill())
    assert policy.iterations == 25
    assert 0.995 * alone.bound <= policy.bound <= optimum


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("msplan.parallel.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(ms.InputError, match="No Dask scheduler answers"):
            train(scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_cuts_and_survives_a_lost_worker(alone, optimum):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        address = cluster.scheduler_address
        assert_same_cuts(alone, train(scheduler=address))
        costs = ms.simulate(alone, 2100, scheduler=address).costs
        assert np.array_equal(costs, ms.simulate(alone, 2100).costs)

        victim = cluster.workers[0].pid
        policy = train(
            scheduler=address,
            progress=lambda row: row["iteration"] == 5 and os.kill(victim, signal.SIGKILL),
        )
    assert policy.iterations == 25
    assert 0.995 * alone.bound <= policy.bound <= optimum


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "plan.py"
    script.write_text(
        "import msplan as ms\n"
        "class Gloomy(ms.risk.Measure):\n"
        "    def weigh(self, p, costs): return ms.risk.WorstCase().weigh(p, costs)\n"
        "model = ms.Model(2, risk=Gloomy())\n"
        "model.stages[1].minimize(model.stages[1].random('cost', [1, 5]))\n"
        "print(ms.train(model, workers=2, forward_paths=2).bound)\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True, timeout=120) == "5.0\n"
