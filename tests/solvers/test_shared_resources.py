"""What the solvers' libraries share with the user's own code: threads and licences."""

from concurrent.futures import ThreadPoolExecutor

import highspy
import pytest
from support import known

import msplan as ms


def in_a_new_thread(function):
    """It has no pool of HiGHS and no environment of Gurobi yet."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def users_solve(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run()


def test_the_users_highs_solves_with_two_threads_after_and_before_training():
    def alternate():
        return [
            (ms.train(known.reservoir(), solver="highs").bound, users_solve(2)) for _ in range(2)
        ]

    (first, after_first), (second, after_second) = in_a_new_thread(alternate)
    assert after_first == after_second == highspy.HighsStatus.kOk
    assert first == second


def test_all_stages_and_paths_share_one_gurobi_environment(monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")
    opened, environment = [], gurobipy.Env

    def counted(**settings):
        opened.append(settings)
        return environment(**settings)

    def work():
        ms.simulate(ms.train(known.reservoir(), "sddp", solver="gurobi", forward_paths=2), 5)

    monkeypatch.setattr(gurobipy, "Env", counted)
    in_a_new_thread(work)
    assert len(opened) == 1
