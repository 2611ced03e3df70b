import json
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import msplan as ms
from msplan.cli.scenarios import scenarios
from msplan.simulation.export import write_csv

INFLOWS = Path(__file__).parents[2] / "scenarios" / "hydrothermal" / "inflows.csv"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more, as_json=True):
        words = [*line.split(), *map(str, more), *["--json"] * as_json]
        result = CliRunner().invoke(scenarios, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) if as_json else result.stdout

    return run


def test_from_history_to_a_checked_model_and_its_graphs(run):
    assert run("history", INFLOWS)["years"] == [1941, 2020]
    fitted = run("fit --order 1 --series coast,plains --nonnegative --out par.json", INFLOWS)
    assert (fitted["series"], fitted["nonnegative"]) == (["coast", "plains"], True)
    checked = run("check par.json --series coast,plains", INFLOWS)
    assert checked["within_two_errors"] == checked["statistics"] == 72

    built = run("lattice par.json --nodes 1,3,4 --paths 200 --out lattice.json")
    assert built["nodes_by_stage"] == [1, 3, 4]
    assert ms.Graph.load("lattice.json").series == ("coast", "plains")
    assert run("lattice par.json --nodes 2 --repeat 12 --paths 50 --out cycle.json")["cyclic"]
    assert run("paths lattice.json --paths 300 --out paths.csv")["stages"] == 3
    assert run("tree paths.csv --branching 1,2,2 --out tree.json")["nodes_by_stage"] == [1, 2, 4]


def test_recorded_years_start_in_the_month_asked_for(run):
    assert "79 paths of 12 stages" in run("paths --start 7 --out y.csv", INFLOWS, as_json=False)
    july = pd.read_csv(INFLOWS).query("month == 7").Coast[:79]
    assert pd.read_csv("y.csv").query("t == 0").Coast.tolist() == july.tolist()


def test_a_sample_is_reduced(run):
    run("sample --distribution uniform(0,8) --count 256 --method sobol --names x --out many.csv")
    # Four equal cells of width 2 leave a mean distance of a half.
    reduced = run("reduce many.csv --count 4 --method kmeans --out few.csv")
    assert reduced["distance"] == pytest.approx(0.5, abs=0.02)
    assert sorted(pd.read_csv("few.csv").x) == pytest.approx([1, 3, 5, 7], abs=0.25)
    assert run("reduce --season 3 --count 5 --out march.csv", INFLOWS)["outcomes"] == 5


def test_a_file_is_replaced_only_when_asked(run):
    Path("par.json").write_text("mine")
    with pytest.raises(ms.InputError, match="add --overwrite"):
        run("fit --out par.json", INFLOWS)
    assert Path("par.json").read_text() == "mine"
    assert "Saved to par.json" in run("fit --out par.json --overwrite", INFLOWS, as_json=False)


@pytest.mark.parametrize("spelt", ["exit(1)", "norm(print(1))", "os.system('ls')", "norm(0,1,2,3)"])
def test_a_distribution_is_only_a_name_and_numbers(run, spelt):
    with pytest.raises(ms.InputError, match=r"not a distribution|do not fit"):
        run("sample --count 2 --out x.csv --distribution", spelt)


def test_names_stay_text_for_a_spreadsheet_and_read_back(run):
    run("paths --series Coast --names =1+1 --out years.csv", INFLOWS)
    assert Path("years.csv").read_text().startswith("path,t,'=1+1\n")
    assert list(ms.scenarios.read_table("years.csv")) == ["path", "t", "=1+1"]


def test_accents_reach_excel_and_pandas(run):
    run("paths --series Coast --names São --out years.csv", INFLOWS)
    assert Path("years.csv").read_bytes().startswith("path,t,São".encode("utf-8-sig"))
    assert list(pd.read_csv("years.csv")) == ["path", "t", "São"]
    pieces = [pd.DataFrame({"name": [name]}) for name in ("Oslo", "Tromsø", "Bodø")]
    write_csv(pieces, Path("late.csv"))
    assert Path("late.csv").read_text("utf-8").split() == ["\ufeffname", "Oslo", "Tromsø", "Bodø"]


def test_seasons_are_chosen_on_the_command_line(run):
    times = pd.date_range("2023-12-31 23:00", periods=4 * 168 * 3, freq="15min", tz="UTC")
    pd.DataFrame({"load": 2}, times).to_csv("load.csv")
    options = "load.csv --seasons hour-of-week --resample sum --timezone Europe/Oslo"
    shown = run(f"history {options}")
    assert (shown["seasons"], shown["start"]) == ("hour-of-week", "2024-01-01 00:00")
    assert shown["means"] == [[8]] * 168
    assert run(f"paths {options} --out weeks.csv")["paths"] == 3
    with pytest.raises(ms.InputError, match="--seasons does not apply"):
        run("tree weeks.csv --seasons month --leaves 2 --out tree.json")


@pytest.mark.slow
def test_a_lattice_of_hours_of_the_week_from_rts_gmlc(run, public_data):
    files = sorted((public_data / "rts-gmlc").glob("DAY_AHEAD_*.csv"))
    built = run("lattice --seasons hour-of-week --nodes 3 --out week.json", *files)
    assert (len(files), built["stages"], len(built["series"])) == (4, 168, 52)

    # The first stage is the first hour of the Mondays that begin the 51 whole weeks of 2020.
    load = pd.read_csv(public_data / "rts-gmlc" / "DAY_AHEAD_regional_Load.csv")
    mondays = pd.to_datetime(load[["Year", "Month", "Day"]]).dt.day_of_week == 0
    expected = load[mondays & (load.Period == 1)]["1"][:51].mean()
    graph = ms.Graph.load("week.json")
    mean = sum(chance * graph.nodes[node].data["1"] for node, chance in graph.root)
    assert mean == pytest.approx(expected)
