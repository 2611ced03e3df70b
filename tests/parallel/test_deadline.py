"""The run's deadline reaches the workers, and no wait for a worker outlasts it."""

import os
import subprocess
import sys
import threading
import time
from operator import call
from pathlib import Path

import cloudpickle
import pytest

from msplan import deadline
from msplan.deadline import Deadline, Stopped
from msplan.parallel import open_executor

cloudpickle.register_pickle_by_value(sys.modules[__name__])


class Actor:
    """Actor 1 is the one in another process."""

    def __init__(self, number):
        self.number = number

    def __call__(self, task):
        if self.number == 1 and task == "solve":
            while True:
                deadline.check()
                time.sleep(0.01)
        if self.number == 1 and task == "hang":
            time.sleep(1000)
        return {"remaining": deadline.remaining(), "process": os.getpid()}.get(task, task)


def ask(group, task):
    return group.run(call, [task, task])


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        yield cluster


@pytest.fixture(params=["local", pytest.param("dask", marks=pytest.mark.slow)])
def where(request):
    if request.param == "local":
        return 2, None
    return 1, request.getfixturevalue("cluster").scheduler_address


def test_a_worker_stops_at_the_time_limit_and_works_on_under_grace(where):
    with open_executor(*where) as executor:
        group = executor.spawn(Actor, 2)
        processes = ask(group, "process")
        with Deadline(0.3):
            with pytest.raises(Stopped, match="time_limit"):
                ask(group, "solve")
            with deadline.grace(100):
                assert 50 < ask(group, "remaining")[1] <= 100
                assert ask(group, "process") == processes


def test_a_worker_gets_no_grace_of_its_own(where):
    with open_executor(*where) as executor:
        group = executor.spawn(Actor, 2)
        ask(group, "start")
        with Deadline(0), deadline.grace(0.5):
            assert max(ask(group, "remaining")) <= 0.5


def test_a_workers_stop_has_the_callers_reason(where):
    with open_executor(*where) as executor, Deadline() as current:
        group = executor.spawn(Actor, 2)
        ask(group, "start")
        current.is_interrupted = True
        with pytest.raises(Stopped, match="interrupted"):
            ask(group, "solve")


def test_ctrl_c_abandons_a_busy_worker_and_frees_it(where):
    with open_executor(*where) as executor, Deadline() as current:
        group = executor.spawn(Actor, 2)
        ask(group, "start")
        threading.Timer(0.2, setattr, [current, "is_interrupted", True]).start()
        with pytest.raises(Stopped, match="interrupted"):
            ask(group, "solve")
        with deadline.grace(100), pytest.raises(Stopped, match="interrupted"):
            ask(group, "again")
    with open_executor(*where) as executor, Deadline(60):
        assert ask(executor.spawn(Actor, 2), "next run") == ["next run"] * 2


def test_an_abandoned_workers_reply_reaches_no_other_group():
    with open_executor(2, None) as executor:
        group, other = executor.spawn(Actor, 2), executor.spawn(Actor, 2)
        with Deadline(0.1), pytest.raises(Stopped, match="time_limit"):
            ask(group, "hang")
        assert ask(other, "its own") == ["its own"] * 2


@pytest.mark.slow
def test_a_dask_worker_that_is_paused_for_memory_is_lost(cluster):
    from distributed import Client, Status

    def set_status(status, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # Or it would resume by itself.
        dask_worker.status = status

    with Client(cluster) as client, open_executor(1, cluster.scheduler_address) as executor:
        group = executor.spawn(Actor, 2)
        kept, _ = ask(group, "process")
        client.run(set_status, Status.paused, workers=[max(client.nthreads())])
        with Deadline(30):
            processes = ask(group, "process")
        client.run(set_status, Status.running)
    assert processes == [kept, kept]


def test_workers_start_with_a_path_object_in_sys_path(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, Path(tmp_path)])
    with open_executor(2, None) as executor:
        assert len(set(ask(executor.spawn(Actor, 2), "process"))) == 2


def test_on_windows_workers_are_out_of_reach_of_ctrl_c(monkeypatch):
    flags, popen = [], subprocess.Popen

    def start(command, creationflags=0, **options):
        flags.append(creationflags)
        return popen(command, **options)

    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    monkeypatch.setattr(subprocess, "Popen", start)
    with open_executor(2, None) as executor:
        executor.spawn(Actor, 2)
    assert flags == [512]
