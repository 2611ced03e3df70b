"""`msplan report`, and which files a report may replace."""

import json
from pathlib import Path

import pytest
from support import known
from support.reports import drawn, words

import msplan as ms
from msplan.cli.app import run


@pytest.fixture
def policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    policy = ms.train(known.reservoir())
    policy.save("runs/dam")
    return policy


def test_the_latest_run_gets_its_report_and_stays_a_run(policy, capsys):
    assert run(["report", "--json"]) == 0
    said, path = json.loads(capsys.readouterr().out), Path("runs/dam/report.html")
    assert Path(said["report"]) == path
    assert said["headline"] in words(path) and said["figures"] == list(drawn(path))
    assert list(ms.figures(policy)) == said["figures"]
    assert run(["report", "runs/dam", "--paths", "40", "--seed", "3"]) == 0
    assert "Simulation of 40 paths" in words(path)
    assert ms.load("runs/dam").bound == policy.bound
    policy.save("runs/dam", overwrite=True)


def test_several_runs_give_a_comparison(policy):
    ms.train(known.reservoir(), iterations=1).save("runs/hasty")
    assert run(["report", "runs/dam", "runs/hasty", "--exact"]) == 0
    assert "dam costs less than hasty" in words(Path("comparison.html"))


def test_a_simulation_from_elsewhere_is_not_reported_as_the_plan(policy):
    with pytest.raises(ms.InputError, match="its own start"):
        ms.figures(policy, simulation=ms.simulate(policy, 5, state={"volume": 3}))


def test_another_file_is_replaced_only_when_asked(policy, capsys):
    mine = Path("notes.html")
    mine.write_text("<!doctype html>mine")
    assert run(["report", "--out", "notes.html"]) == 2
    assert run(["compare", "reservoir", "--report", "notes.html"]) == 2
    assert capsys.readouterr().err.count("is not an msplan report") == 2
    with pytest.raises(ms.InputError, match="overwrite=True"):
        ms.write_report(policy, mine)
    assert mine.read_text() == "<!doctype html>mine"
    assert run(["report", "--out", "notes.html", "--overwrite"]) == 0
    assert "expected cost" in words(mine)
    mine.write_text("mine again")
    assert run(["compare", "reservoir", "--report", "notes.html", "--overwrite"]) == 0
    assert "Comparison" in words(mine)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "nowhere"),
        (["--out", "runs"], "is a folder"),
        (["--out", "runs/dam/run.json/r.html"], "is not a folder"),
        (["--paths", "0"], "paths"),
        (["--paths", "5", "--exact"], "only one"),
        (["--set", "a=1"], "--set goes with --model"),
        (["runs/dam", "runs/../runs/dam"], "each RUN once"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(policy, capsys, arguments, message):
    assert run(["report", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().rglob("*.html"))


def test_the_wrong_kind_of_argument_is_named(policy):
    with pytest.raises(ms.InputError, match="goes in simulation="):
        ms.figures(ms.simulate(policy, 5))
    with pytest.raises(ms.InputError, match="another model"):
        ms.figures(policy, simulation=ms.simulate(ms.train(known.farmer()), 5))
    with pytest.raises(ms.InputError, match="its own simulations"):
        ms.figures(ms.compare({"a": policy, "b": policy}, 5), simulation=ms.simulate(policy, 5))


def test_the_model_given_again_makes_the_draws_fresh(policy, capsys):
    Path("cover.py").write_text(
        "import msplan as ms\n"
        "def build(samples: int = 100):\n"
        "    model = ms.Model(2)\n"
        "    first, second = model.stages\n"
        "    first.minimize(first.state('size', lower=0, upper=50, start=40).outgoing)\n"
        "    load = second.random('load', lambda rng, n: rng.normal(10, 2, n), samples=samples)\n"
        "    second.chance(second.state('size').incoming >= load, probability=0.9)\n"
        "    return model\n"
    )
    settings = ["--set", "samples=300"]
    assert run(["train", "cover.py", *settings, "--iterations", "1"]) == 0
    path, report = Path("runs/cover/report.html"), ["report", "runs/cover", "--paths", "200"]
    assert run(report) == 0
    assert "may flatter the policy" in words(path)
    assert "at best this is a local solution" in words(path)
    assert run([*report, "--model", "cover.py", *settings]) == 0
    assert "flatter" not in words(path)
