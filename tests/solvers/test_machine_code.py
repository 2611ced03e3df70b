"""Compiling once, and the cache."""

import logging
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from msplan.errors import ModelWarning
from msplan.lowering.program import Program
from msplan.solvers.compiled.jit import compiled_solver, machine_code
from msplan.solvers.stage_solver import StageSolver

SOURCE = """
from msplan.solvers.compiled.jit.memory import Reals

def scale(numbers: Reals, count: int) -> None:
    for k in range(count):
        numbers[k] *= {}
"""


@pytest.fixture
def source(tmp_path, monkeypatch, caplog):
    """A package of one small function, with an empty cache."""
    (tmp_path / "tiny").mkdir()
    (tmp_path / "tiny" / "__init__.py").touch()
    file = tmp_path / "tiny" / "kernel.py"
    file.write_text(SOURCE.format("2.0"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MSPLAN_CACHE", str(tmp_path / "cache"))
    caplog.set_level(logging.INFO, "msplan")
    yield file
    sys.modules.pop("tiny", None)
    machine_code._loaded.cache_clear()


def scaled(_=None):
    numbers = np.ones(1)
    machine_code.machine_code("tiny", "scale", "pi")(numbers.ctypes.data, 1)
    return numbers[0]


def scaled_in_a_new_run():
    machine_code._loaded.cache_clear()
    return scaled()


def test_one_announced_compile_serves_threads_and_later_runs(source, caplog):
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(scaled, range(2))) == [2, 2]
    assert scaled_in_a_new_run() == 2
    assert caplog.text.count("Compiling") == 1


@pytest.mark.slow
def test_a_changed_source_or_a_damaged_cache_compiles_again(source, caplog):
    assert scaled() == 2
    source.write_text(SOURCE.format("30.0"))
    assert scaled_in_a_new_run() == 30
    cached = machine_code.cache_file("tiny", "scale")
    cached.write_bytes(cached.read_bytes()[:-10])
    assert scaled_in_a_new_run() == 30
    assert caplog.text.count("Compiling") == 3


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_costs_only_time(source, monkeypatch):
    monkeypatch.setenv("MSPLAN_CACHE", str(source / "not a folder"))
    assert scaled() == 2


def test_a_failed_compile_is_one_short_warning(source, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(source.with_name("missing")))
    with pytest.warns(ModelWarning, match="did not compile") as warnings:
        assert [machine_code.machine_code("tiny", "scale", "pi") for _ in range(2)] == [None, None]
    assert len(warnings) == 1
    assert "\n" not in str(warnings[0].message)


@pytest.mark.slow
def test_a_refused_compile_is_remembered_until_its_record_is_deleted(source, caplog):
    source.write_text(SOURCE.format("object()"))
    for compiles in (1, 1, 2):
        machine_code._loaded.cache_clear()
        if compiles == 2:
            next(source.parents[1].glob("cache/*.failed")).unlink()
        with pytest.warns(ModelWarning, match="did not compile"):
            assert machine_code.machine_code("tiny", "scale", "pi") is None
        assert caplog.text.count("Compiling") == compiles


def test_an_interrupted_compile_is_not_remembered(source, monkeypatch):
    def interrupted(command, **options):
        raise subprocess.CalledProcessError(-2, command, stderr=b"KeyboardInterrupt")

    monkeypatch.setattr(subprocess, "run", interrupted)
    with pytest.warns(ModelWarning, match="KeyboardInterrupt"):
        assert machine_code.machine_code("tiny", "scale", "pi") is None
    assert not list(source.parents[1].glob("cache/*"))


def test_where_executable_memory_is_forbidden_nothing_is_loaded(source, monkeypatch):
    def forbidden():
        raise OSError(13, "cannot allocate executable memory")

    monkeypatch.setattr(machine_code.llvm, "check_jit_execution", forbidden)
    with pytest.warns(ModelWarning, match="forbids executable memory"):
        assert machine_code.machine_code("tiny", "scale", "pi") is None


@pytest.mark.slow
def test_a_filling_loop_compiles_for_macos(monkeypatch):
    """Up to llvmlite 0.47, it becomes a call of memset_pattern16 there."""
    from msplan.solvers.compiled.jit import build
    from msplan.solvers.compiled.jit.memory import Reals

    def fill(numbers: Reals, count: int) -> None:
        for k in range(count):
            numbers[k] = 1.5

    processor = machine_code.target_machine().triple.partition("-")[0]
    target = machine_code.llvm.Target.from_triple(f"{processor}-apple-macosx13.0")
    monkeypatch.setattr(build, "target_machine", target.create_target_machine)
    assert build.object_code(fill).startswith(b"\xcf\xfa\xed\xfe")  # The mark of Mach-O.


def test_without_machine_code_highs_goes_first(monkeypatch):
    monkeypatch.setattr(compiled_solver, "machine_code", lambda *_: None)
    solver = StageSolver(Program.of([1], lower=2), np.empty((1, 0)), workload=10**6)
    assert solver.solve_all(np.empty(0)).objective[0] == 2
    assert solver.counts == {"highs": 1}


@pytest.mark.slow
def test_the_users_own_files_hide_nothing_from_the_compiler(source, monkeypatch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scripts")
    (folder / "coverage.py").write_text("raise ValueError('not the module that numba wants')")
    monkeypatch.syspath_prepend(folder)
    assert scaled() == 2
