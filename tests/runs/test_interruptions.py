"""Runs survive being killed, being stopped and a full disk, and every method resumes."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

import msplan as ms
from msplan.methods.names import HOMES
from msplan.runs.folder import load_run

with_signals = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
MODEL = """
import numpy as np
import msplan as ms

def build():
    model = ms.Model(6)
    for stage in model.stages:
        stock = stage.state("stock", 3, initial=5, lower=0, upper=20)
        order = stage.variable("order", 3, lower=0)
        demand = stage.random("demand", np.random.default_rng(stage.t).uniform(1, 9, (4, 3)))
        stage.constrain(stock.outgoing == stock.incoming + order - demand)
        stage.minimize(order.sum() + 3 * ms.maximum(order.sum() - 12, 0) + order.max())
    return model
"""


@contextmanager
def training(folder, iterations=10**6, checkpoint_seconds=0, **options):
    (folder / "model.py").write_text(MODEL)
    command = [sys.executable, "-m", "msplan", "train", "model.py", "--out", "run", "--resume"]
    with (
        (folder / "errors.txt").open("w") as errors,
        subprocess.Popen(
            [*command, "--iterations", str(iterations), "--solver", "highs", "--json"],
            cwd=folder,
            env=os.environ | {"MSPLAN_CHECKPOINT_SECONDS": str(checkpoint_seconds)},
            **{"stdout": subprocess.PIPE, "stderr": errors, "text": True} | options,
        ) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def next_checkpoint(process, folder, after=0):
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        if (folder / "run/run.json").exists() and len(
            (run := load_run(folder / "run")).log
        ) > after:
            return run
        time.sleep(0.03)
    pytest.fail(f"no checkpoint came: {(folder / 'errors.txt').read_text()}")


def assert_continues(earlier, later):
    assert later.log[: len(earlier.log)] == earlier.log
    assert later.result.bound >= earlier.result.bound
    for node, future in earlier.result.costs_to_go.items():
        kept = later.result.costs_to_go[node].cuts.coefficients[: future.cuts.count]
        np.testing.assert_array_equal(kept, future.cuts.coefficients)


def assert_resumes(folder):
    before = load_run(folder / "run")
    with training(folder, iterations=2) as process:
        assert process.wait(120) == 0
    after = load_run(folder / "run")
    assert_continues(before, after)
    assert [row["iteration"] for row in after.log] == [*range(1, len(before.log) + 3)]
    assert len([*(folder / "run").iterdir()]) <= 7  # No leftovers.


@with_signals
@pytest.mark.slow
def test_twenty_kills_lose_no_completed_checkpoint(tmp_path):
    moments, last = random.Random(0), None
    for _ in range(20):
        with training(tmp_path) as process:
            seen = next_checkpoint(process, tmp_path, len(last.log) if last else 0)
            time.sleep(moments.uniform(0, 0.1))
            committed = (tmp_path / "run/run.json").read_text()
            process.send_signal(signal.SIGKILL)
            assert process.wait() == -signal.SIGKILL
        assert_continues(last or seen, seen)
        last = load_run(tmp_path / "run")
        assert_continues(seen, last)
        assert last.result.bound >= json.loads(committed)["result"]["bound"]
    assert_resumes(tmp_path)


@with_signals
@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_request_to_stop_saves_all_and_exits_with_130(tmp_path, name):
    with training(tmp_path, checkpoint_seconds=1) as process:
        seen = next_checkpoint(process, tmp_path)
        process.send_signal(getattr(signal, name))
        told = json.loads(process.communicate(timeout=120)[0])
    run = load_run(tmp_path / "run")
    assert (process.returncode, told["status"], run.result.status) == (130, *["interrupted"] * 2)
    assert told["iterations"] == len(run.log) >= len(seen.log)
    assert "Traceback" not in (tmp_path / "errors.txt").read_text()
    assert_resumes(tmp_path)


@with_signals
@pytest.mark.slow
def test_a_disk_that_fills_during_training(tmp_path):
    import resource

    with training(tmp_path, iterations=1) as process:
        assert process.wait(120) == 0
    room = max(file.stat().st_size for file in (tmp_path / "run").iterdir())

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    with training(tmp_path, preexec_fn=limit_files, stderr=subprocess.PIPE) as process:
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 2 and "disk is full" in errors and "Traceback" not in errors
    assert len(load_run(tmp_path / "run").log) > 1
    assert_resumes(tmp_path)


@pytest.mark.slow
def test_a_second_process_cannot_write_the_run(tmp_path):
    with training(tmp_path) as process:
        seen = next_checkpoint(process, tmp_path)
        with pytest.raises(ms.InputError, match="Another process is writing"):
            ms.train(plan("sddp"), out=tmp_path / "run", overwrite=True)
        assert_continues(seen, next_checkpoint(process, tmp_path, len(seen.log)))


def plan(method, price=1.0):
    model = ms.Model(2)
    first, second = model.stages
    size = first.state("size", 2, lower=0, upper=10, start=9).outgoing
    first.minimize(price * size.sum() + 0.1 * ms.sum_squares(size))
    size = second.state("size", 2).incoming
    demand = second.random("demand", np.random.default_rng(0).uniform(1, 9, (20, 2)))
    if method == "proximal":
        second.chance(size >= demand, probability=0.8)
    elif method == "robust-sqp":
        second.minimize(ms.sum_squares(size - demand))
    else:
        short = second.variable("short", 2, lower=0)
        second.constrain(short >= demand - size)
        second.minimize(ms.sum_squares(short) + 0.01 * ms.sum_squares(size))
    return model


@pytest.mark.parametrize("method", HOMES)
def test_every_method_resumes_from_its_checkpoint(tmp_path, monkeypatch, method):
    class PowerCut(Exception):
        pass

    def fail(row):
        if row["iteration"] == 3:
            raise PowerCut

    monkeypatch.setenv("MSPLAN_CHECKPOINT_SECONDS", "0")
    if method == "extensive":
        ms.train(plan(method), method, out=tmp_path)
    else:
        with pytest.raises(PowerCut):
            ms.train(plan(method), method, iterations=6, out=tmp_path, progress=fail)
    saved = ms.load(tmp_path)
    assert ms.simulate(saved, exact=True).mean > 0
    with pytest.raises(ms.InputError, match=r"coefficient of size\[0\] in the objective"):
        ms.train(plan(method, price=2), out=tmp_path, resume=True)
    monkeypatch.delenv("MSPLAN_CHECKPOINT_SECONDS")
    resumed = ms.train(plan(method), iterations=4, out=tmp_path, resume=True)
    whole = ms.train(plan(method), method, iterations=6)
    assert resumed.method == method and resumed.iterations > saved.iterations
    if method == "sampled-sqp":  # It goes on from its point without its bundle, so by other steps.
        assert ms.simulate(resumed, exact=True).mean <= ms.simulate(saved, exact=True).mean
        resumed, whole = ms.train(plan(method), out=tmp_path, resume=True), ms.train(plan(method))
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)
    else:
        sizes = resumed.first_stage["size"], whole.first_stage["size"]
        np.testing.assert_allclose(*sizes, rtol=1e-5)


def test_train_save_load_save_load_gives_the_same_cuts(tmp_path):
    policy = ms.train(plan("dasc"), "dasc", iterations=5, out=tmp_path / "a")
    ms.load(tmp_path / "a").save(tmp_path / "b")
    one, other = (load_run(tmp_path / name).result.costs_to_go[0] for name in "ab")
    assert one.cuts.count and one.factor.size
    assert one.cuts.intercepts.tobytes() == other.cuts.intercepts.tobytes()
    assert one.cuts.coefficients.tobytes() == other.cuts.coefficients.tobytes()
    costs = [ms.simulate(each, exact=True).costs for each in (policy, ms.load(tmp_path / "b"))]
    np.testing.assert_array_equal(*costs)
