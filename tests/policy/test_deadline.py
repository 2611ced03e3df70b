"""The time limit and Ctrl-C reach every part of a run. The data is made up."""

import os
import signal
import subprocess
import sys
import time

import highspy
import numpy as np
import pytest
from support import known

import msplan as ms
from msplan import deadline
from msplan.interruptible import interruptible
from msplan.solvers.compiled.jit import machine_code

on_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def hard(first=False):
    """A market split problem, which no search finishes within hours."""
    lots, model = np.random.default_rng(0).integers(0, 100, (6, 50)), ms.Model(2)
    bought, kept = (stage.state("x", lower=0, upper=1, integer=True) for stage in model.stages)
    chosen = model.stages[0 if first else 1].variable("chosen", 50, lower=0, upper=1, integer=True)
    split = 1000 + abs(lots @ chosen - lots.sum(1) // 2).sum()
    model.stages[0].minimize(bought.outgoing + (split if first else 0))
    model.stages[1].minimize(kept.incoming + (0 if first else split))
    return model


@pytest.mark.parametrize("solver", ["auto", "gurobi"])
@pytest.mark.parametrize(
    ("method", "first"), [("sddp", False), ("sddp", True), ("extensive", True)]
)
def test_a_search_that_cannot_finish_gives_its_best_plan_and_bound(method, first, solver):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    policy = ms.train(hard(first), method, time_limit=0.5, solver=solver)
    assert policy.status == "time_limit"
    assert policy.bound == pytest.approx(1000, abs=0.5)
    assert policy.first_stage["x"] in (0, 1)
    if first:
        assert set(policy.first_stage["chosen"]) == {0, 1}


@pytest.mark.parametrize(
    ("method", "option"),
    [("extensive", "gap"), pytest.param("sddp", "integer_gap", marks=pytest.mark.slow)],
)
def test_a_search_stops_at_a_gap(method, option):
    limits = {"gap": 0.2} | {option: 0.15}
    policy = ms.train(hard(), method, **limits)
    assert policy.status == "gap"
    assert 0 < policy.gap <= limits["gap"]
    assert 1000 < ms.simulate(policy, exact=True).mean <= 1000 / 0.85


def test_a_run_stopped_in_set_up_says_that_it_has_no_plan(monkeypatch, tmp_path):
    monkeypatch.setattr(deadline, "GRACE_SECONDS", 0.0)
    policy = ms.train(known.reservoir(), time_limit=1e-9, out=tmp_path / "run")
    assert (policy.status, policy.bound, policy.first_stage) == ("time_limit", None, {})
    assert not (tmp_path / "run").exists()
    with pytest.raises(ms.InputError, match="before it had any plan"):
        ms.simulate(policy)


def test_long_set_up_shows_progress(monkeypatch, caplog):
    monkeypatch.setattr(deadline, "_REPORT_SECONDS", 0.0)
    with caplog.at_level("INFO", "msplan"):
        ms.train(known.reservoir(), iterations=1)
    assert "Preparing stage problems: 2 of 3." in caplog.messages


def test_the_clock_stops_for_a_compile(monkeypatch):
    now = [0.0]

    def compile_slowly(package, name):
        now[0] += 60
        raise OSError("no compiler")

    monkeypatch.setattr(deadline, "perf_counter", lambda: now[0])
    monkeypatch.setattr(machine_code, "_compile", compile_slowly)
    monkeypatch.setattr(machine_code, "_read", lambda file: None)
    with deadline.Deadline(5) as clock, pytest.warns(ms.ModelWarning):
        machine_code.machine_code("msplan.solvers.compiled.jit", "absent", "")
    assert (now[0], clock.elapsed) == (60, 0)


def test_one_unbounded_outcome_settles_that_there_is_no_lower_bound(monkeypatch):
    ends, run = [], highspy.Highs.run
    monkeypatch.setattr(
        highspy.Highs, "run", lambda h: (run(h), ends.append(h.getModelStatus()))[0]
    )
    model = ms.Model(2)
    buy, sell = model.stages
    stock, sold = buy.state("stock", lower=0).outgoing, sell.variable("sold", lower=0)
    buy.constrain(stock <= 10)
    buy.minimize(stock)
    sell.constrain(sold <= sell.state("stock").incoming)
    sell.minimize(-sell.random("price", np.linspace(2, 3, 50)) * sold)
    assert ms.train(model).bound == pytest.approx(-15)
    assert ends.count(highspy.HighsModelStatus.kUnbounded) <= 2


@pytest.mark.skipif(sys.platform != "linux", reason="forks only on Linux")
def test_work_that_ignores_the_deadline_is_ended():
    with deadline.Deadline(0.1):
        assert interruptible(lambda: 7) == 7
        with pytest.raises(deadline.Stopped):
            interruptible(lambda: [time.sleep(1) for _ in range(3600)])


def run_script(tmp_path, script):
    (tmp_path / "script.py").write_text(script)
    return subprocess.run([sys.executable, "script.py"], cwd=tmp_path, timeout=120, check=False)


@on_posix
def test_sigterm_saves_the_run_and_then_takes_its_course(tmp_path):
    script = """
import signal, msplan as ms
model = ms.Model(2)
model.stages[1].minimize(3)
ms.train(model, iterations=9, out="run", progress=lambda row: signal.raise_signal(signal.SIGTERM))
"""
    assert run_script(tmp_path, script).returncode == -signal.SIGTERM
    assert ms.load(tmp_path / "run").status == "interrupted"


@on_posix
def test_a_second_ctrl_c_ends_a_command_that_is_deaf_to_it(tmp_path):
    (tmp_path / "model.py").write_text("""
import os, signal, time

def build():
    signal.signal(signal.SIGINT, lambda *_: None)  # As a library's long call is.
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.1)
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(3600)
""")
    script = "import sys, msplan.cli\nsys.argv[1:] = ['train', 'model.py']\nmsplan.cli.main()"
    assert run_script(tmp_path, script).returncode == 130


def test_a_saved_lp_is_the_problem_that_failed_with_its_cuts(monkeypatch):
    from msplan.core.subproblem import Subproblem
    from msplan.solvers.interface import Status

    solve_all, optimum = Subproblem.solve_all, []

    def failing(self, incoming, solver):
        solutions = solve_all(self, incoming, solver)
        if self.cost_to_go is not None and self.cost_to_go.cuts.count > 1:
            optimum.append(self.stage.definition.units.cost * solutions.objective[0])
            solutions.status[0] = Status.FAILED
        return solutions

    monkeypatch.setattr(Subproblem, "solve_all", failing)
    with pytest.raises(ms.SolverError) as caught:
        ms.train(known.reservoir(scale=1e3), solver="highs")
    assert "escale" not in str(caught.value)
    highs = highspy.Highs()
    highs.readModel(str(caught.value).rpartition("saved as ")[2])
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(optimum[0])


def test_a_large_extensive_form_after_the_users_own_threaded_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 4)
    highs.maximize(highs.addVariable(lb=0, ub=3))
    time.sleep(0.5)  # Until its threads sleep.
    rng, (stage,) = np.random.default_rng(0), (model := ms.Model(1)).stages
    taken = stage.variable("taken", 15, lower=0, upper=1, integer=True)
    weights = rng.integers(1, 50, (3, 15))
    stage.constrain(weights @ taken <= weights.sum(axis=1) / 2)
    stage.minimize(stage.variable("idle", 5100, lower=0).sum() - rng.integers(10, 50, 15) @ taken)
    assert ms.train(model, "extensive", time_limit=60).status == "optimal"


def test_the_first_stage_of_a_stopped_run_does_not_wait_for_an_endless_search():
    model = hard(first=True)
    model.stages[0].random("unused", [0, 1])  # With several outcomes, no decision is stored.
    policy = ms.train(model, "sddp", time_limit=0.5)
    assert set(np.ravel(policy.first_stage.get("x", []))) <= {0, 1}
