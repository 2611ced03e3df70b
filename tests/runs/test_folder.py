"""Runs come back as they were saved, and nothing of the user's is lost on the way."""

import datetime
import errno
import json
import os
import threading
from dataclasses import replace
from decimal import Decimal

import filelock
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.saved_runs import assert_same, lattice, made_up_run, rich_model

import msplan as ms
from msplan.core.cost_to_go import CostToGo
from msplan.model.model import define
from msplan.runs import store
from msplan.runs.folder import RunWriter, load_run, model_difference, save_run


@pytest.fixture(scope="module")
def run():
    return made_up_run(rich_model())


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_every_field_comes_back_and_a_second_save_has_the_same_bytes(run, tmp_path):
    save_run(run, tmp_path / "a")
    loaded = load_run(tmp_path / "a")
    assert_same(run, loaded)
    assert loaded.result.costs_to_go[1] is loaded.result.costs_to_go[2]
    assert model_difference(loaded.definition, run.definition) is None
    save_run(loaded, tmp_path / "b")
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_the_files_are_strict_json_npz_and_csv_that_other_tools_read(run, tmp_path):
    save_run(run, tmp_path)
    for file in tmp_path.glob("*.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    for file in tmp_path.glob("*.npz"):
        assert np.load(file, allow_pickle=False)["float64"].ndim == 1
    assert pd.read_csv(next(tmp_path.glob("*.csv"))).iteration.tolist() == [1, 2]
    result = json.loads((tmp_path / "run.json").read_text())["result"]
    assert (result["bound"], result["interval"]) == (-run.result.bound, [-3.0, -2.0])


@pytest.mark.parametrize(
    "labels",
    [
        ["a", "é", "=1+1", ""],
        [3, 1.5, True, None, np.inf],
        [("a", 1), ("a", (2, pd.Timestamp("2030-01-01")))],
        pd.date_range("2030-03-30", periods=3, tz="Europe/Oslo"),
        pd.date_range("2030-01-01 00:00:00.000000001", periods=2),
        pd.period_range("2030-01", periods=2, freq="M"),
        pd.period_range("2030-01", periods=2, freq="W"),
        pd.interval_range(0, 2),
        pd.to_timedelta([1, 2], "h"),
        [datetime.date(2030, 1, 1), datetime.datetime(2030, 1, 2, 3), datetime.time(4)],
        [datetime.timedelta(days=1), Decimal("0.10")],
    ],
)
def test_labels_keep_their_types(labels, tmp_path):
    model = ms.Model(1)
    model.stages[0].variable("x", list(labels))
    save_run(made_up_run(model), tmp_path)
    (axis,) = load_run(tmp_path).definition.stages[0].variables[0].axes
    assert [(type(x), x, str(x)) for x in axis] == [(type(x), x, str(x)) for x in labels]


def test_a_distribution_draws_as_before_and_a_function_is_left_out(tmp_path):
    model = ms.Model(2)
    model.stages[0].random("price", stats.lognorm(0.3, scale=pd.Series({"a": 1, "b": 2})))
    model.stages[1].random("rain", lambda rng, count: rng.random(count))
    run = made_up_run(model)
    save_run(run, tmp_path)
    first, second = load_run(tmp_path).definition.stages
    draws = [stage.draw(np.random.default_rng(1), 5) for stage in (first, run.definition.stages[0])]
    np.testing.assert_array_equal(*draws)
    assert second.is_sampled and not second.can_draw_fresh


def test_a_long_model_stores_its_repeated_parts_once(tmp_path):
    sizes = []
    for stages in (2, 120):
        model = ms.Model(stages)
        for stage in model.stages:
            stage.constrain(np.ones((50, 50)) @ stage.variable("x", 50) <= 1)
        save_run(made_up_run(model), tmp_path / str(stages))
        sizes.append(next((tmp_path / str(stages)).glob("model*.npz")).stat().st_size)
    assert sizes[1] - sizes[0] < 118 * 100  # A stage has 20,000 bytes of coefficients.


def test_nodes_that_differ_in_numbers_are_stored_and_loaded_as_one_structure(tmp_path):
    run = made_up_run(lattice())
    save_run(run, tmp_path)
    tables = json.loads(next(tmp_path.glob("model*.json")).read_text())["tables"]
    assert {len(entries) for entries in tables.values()} == {1}
    loaded = load_run(tmp_path)
    assert_same(run, loaded)
    first, second, _, twin_of_second, *_ = loaded.definition.stages
    assert first.rows.indices is second.rows.indices and first.tape.ops is second.tape.ops
    assert first.variables is second.variables and first.lower is second.lower
    assert second.rows is twin_of_second.rows and second.randoms is twin_of_second.randoms


@pytest.mark.parametrize("odd", np.eye(6))
def test_a_change_to_one_number_at_one_node_of_many_is_found(odd):
    saved = define(lattice())
    assert model_difference(saved, define(lattice(odd=1e-14 * odd))) is None
    assert "in stage 5 (regime 2)" in model_difference(saved, define(lattice(odd=odd)))


def test_costs_to_go_of_one_shape_keep_their_own_cuts(tmp_path):
    run, rng = made_up_run(lattice()), np.random.default_rng(0)
    for node in range(5):
        function = run.result.costs_to_go[node] = CostToGo(rng.random((1, 1)), -float(node))
        function.extend(rng.random((node, 2)), rng.random(node))
    run.result.costs_to_go[2].add(np.array([1.0, 0.0]), 3.0)
    save_run(run, tmp_path)
    assert_same(run.result, load_run(tmp_path).result)


def test_a_run_is_replaced_only_when_asked_and_other_files_stay(run, tmp_path):
    save_run(run, tmp_path)
    (tmp_path / "report.html").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(ms.InputError, match="already holds a run"):
        save_run(run, tmp_path)
    assert contents(tmp_path) == before
    save_run(made_up_run(ms.Model(1)), tmp_path, overwrite=True)
    assert len(load_run(tmp_path).definition.stages) == 1
    assert len(contents(tmp_path)) == len(before) and contents(tmp_path)["report.html"] == b"mine"


@pytest.mark.parametrize("name", ["thesis.tex", "run.json"])
def test_a_folder_of_other_files_is_never_written(run, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ms.InputError, match="not a run folder"):
        save_run(run, tmp_path, overwrite=True)
    with pytest.raises(ms.InputError, match="is a file"):
        save_run(run, tmp_path / name, overwrite=True)
    assert contents(tmp_path) == {name: b"{}"}


def test_a_writer_that_saves_nothing_leaves_nothing(tmp_path):
    with RunWriter(tmp_path / "run", resume=True) as writer:
        assert writer.existing() is None
    assert not contents(tmp_path)


def test_a_second_writer_is_refused_until_the_first_ends(run, tmp_path):
    with RunWriter(tmp_path), pytest.raises(ms.InputError, match="Another process"):
        save_run(run, tmp_path, overwrite=True)
    save_run(run, tmp_path)


def test_a_lock_that_a_killed_job_left_is_named_with_its_remedy(run, tmp_path, monkeypatch):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)  # As where flock is missing.
    (lock := tmp_path / ".msplan-lock").write_text("4321\nanother-node\n")
    with pytest.raises(ms.InputError, match="killed job") as refusal:
        save_run(run, tmp_path)
    assert f"delete {lock}" in str(refusal.value)
    lock.unlink()
    save_run(run, tmp_path)


def test_checkpoints_write_the_model_once(run, tmp_path):
    with RunWriter(tmp_path) as writer:
        writer.write(run)
        models = {file: file.stat().st_ino for file in tmp_path.glob("model*")}
        writer.write(replace(run, log=[]))
    with RunWriter(tmp_path, resume=True) as writer:
        writer.write(writer.existing())
    assert {file: file.stat().st_ino for file in tmp_path.glob("model*")} == models


@pytest.mark.parametrize("failing", range(6))
def test_a_disk_that_fills_at_any_file_leaves_the_old_run(run, tmp_path, monkeypatch, failing):
    save_run(run, tmp_path)
    before, written = contents(tmp_path), []

    def fsync(descriptor):
        if os.fstat(descriptor).st_ino != tmp_path.stat().st_ino:
            written.append(descriptor)
            if len(written) > failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(store.os, "fsync", fsync)
    with pytest.raises(ms.InputError, match=r"disk is full.*checkpoint is whole"):
        save_run(replace(made_up_run(ms.Model(1)), log=[]), tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_reader_during_writes_always_gets_one_whole_checkpoint(tmp_path):
    run = made_up_run(ms.Model(1))

    def numbered(count):
        return replace(run, settings={"count": count}, log=[{"iteration": count}])

    with RunWriter(tmp_path) as writer:
        writer.write(numbered(0))
        writing = threading.Thread(target=lambda: [writer.write(numbered(n)) for n in range(60)])
        writing.start()
        seen = []
        while writing.is_alive() or not seen:
            seen.append(load_run(tmp_path))
    assert all(loaded.log == [{"iteration": loaded.settings["count"]}] for loaded in seen)


@pytest.mark.parametrize(
    "pattern", ["run.json", "model*.json", "model*.npz", "policy*.npz", "*.csv"]
)
def test_truncated_edited_and_missing_files_are_named(run, tmp_path, pattern):
    save_run(run, tmp_path)
    (file,) = tmp_path.glob(pattern)
    whole = file.read_bytes()
    for content, cause in ((whole[:-9], "cut short"), (whole.replace(b"1", b"3", 1), "edited")):
        file.write_bytes(content)
        with pytest.raises(ms.InputError, match=f"{file.name}.*{cause}"):
            load_run(tmp_path)
    file.unlink()
    with pytest.raises(ms.InputError, match=file.name):
        load_run(tmp_path)


def test_a_newer_format_asks_for_an_upgrade(run, tmp_path):
    save_run(run, tmp_path)
    manifest = tmp_path / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(ms.InputError, match=r"version 99.*Upgrade"):
        load_run(tmp_path)


class Tilted(ms.risk.Measure):
    def __init__(self, share):
        self.share = share

    def weigh(self, probabilities, costs):
        worst = np.arange(len(costs)) == costs.argmax()
        return (1 - self.share) * probabilities + self.share * worst, 0.0


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"discount": 0.8}, "the discount was 0.9 and is now 0.8"),
        ({"stay": 0.4}, "probability from stage 0 to stage 1 (regime 0) was 0.3 and is now 0.4"),
        ({"capacity": 9}, "upper bound of volume[north] was 10 and is now 9"),
        ({"initial": 4}, "initial value of volume[north] was 5 and is now 4"),
        ({"wet": 8}, "outcome 1 of inflow[south] was 4 and is now 8"),
        (
            {"loss": 0.5},
            "coefficient of volume[north].incoming in constraint 'balance', row [north]",
        ),
        ({"price": 7}, "the coefficient of release[north] in the objective"),
        ({"target": 2}, "a nonlinear term in the objective"),
        ({"basins": ["north", "west"]}, "a label of state 'volume' was 'south' and is now 'west'"),
        ({"spread": 2}, "random 'demand' has another sample"),
        ({"integer": False}, "units was integer and is now continuous"),
        ({"confidence": 0.8}, "the probability of constraint 'safe' was 0.9 and is now 0.8"),
        ({"risk": ms.risk.WorstCase()}, "was cvar:tail=0.5,weight=1.0 and is now worst-case"),
    ],
)
def test_a_changed_model_is_told_in_the_users_names(run, change, told):
    assert told in model_difference(run.definition, define(rich_model(**change)))


def test_a_changed_parameter_of_ones_own_measure_is_noticed(tmp_path):
    save_run(made_up_run(rich_model(risk=Tilted(0.2))), tmp_path)
    saved = load_run(tmp_path).definition
    assert model_difference(saved, define(rich_model(risk=Tilted(0.2)))) is None
    assert "Tilted" in model_difference(saved, define(rich_model(risk=Tilted(0.3))))


def test_moved_lines_are_no_change():
    one, other = ms.Model(1), ms.Model(1)
    one.stages[0].constrain(one.stages[0].variable("x") <= 1)
    other.stages[0].constrain(other.stages[0].variable("x") <= 1)
    assert model_difference(define(one), define(other)) is None
