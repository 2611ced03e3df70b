import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

import msplan as ms
from msplan.cli import options, output
from msplan.cli.app import run


@pytest.fixture
def msplan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def command(line, code=0):
        exit_code = run(line.split())
        out, err = capsys.readouterr()
        assert exit_code == code, err
        assert "Traceback" not in err
        return json.loads(out) if "--json" in line else err if code else out

    return command


def model_file(*body, settings=""):
    lines = ["model = ms.Model(1)", "stage = model.stages[0]", *body, "return model"]
    head = f"from pathlib import Path\nimport msplan as ms\ndef build({settings}):\n"
    Path("plan.py").write_text(head + "".join(f"    {line}\n" for line in lines))


def test_the_first_lesson(msplan):
    assert "reservoir" in msplan("cases")
    msplan("init reservoir lesson")
    assert "exists" in msplan("init reservoir lesson", 2)
    assert "No warnings" in msplan("check lesson/model.py")
    assert "8,333.33" in msplan("train lesson/model.py")
    assert "runs/lesson-2" in msplan("train lesson --set demand=120")
    assert "runs/lesson-2" in msplan("simulate")
    assert msplan("simulate runs/lesson --exact --json")["mean"] == pytest.approx(8333.3333)
    assert "lesson-2 costs less than lesson" in msplan("compare runs/lesson runs/lesson-2")


def test_the_first_stage_is_a_table(msplan):
    model_file(
        "a = stage.variable('a', ['north', 'south'], lower=[1500, 2], unit='MW')",
        "b = stage.variable('b', ['north', 'south'], lower=[0.25, 3])",
        "many = stage.variable('many', 40, lower=list(range(40)))",
        "idle = stage.variable('idle', 3, lower=0)",
        "stage.minimize(stage.variable('x', lower=7) + (a + b).sum() + many.sum() + idle.sum())",
    )
    shown = msplan("train plan.py")
    assert "\n  x  7\n" in shown
    assert "         a (MW)     b\n  north   1,500  0.25\n  south       2  3.00\n" in shown
    assert "  39    39\n" in shown and "  20    20\n" not in shown and "largest of 40" in shown
    assert "All zero: idle." in shown
    assert "  20    20\n" in msplan("decide")


def test_train_and_report_print_the_same_numbers(msplan):
    model_file("stage.minimize(stage.random('w', [1000, 2000, 4000]))")
    assert "expected cost  2,333.33\n" in msplan("train plan.py")
    assert "expected cost is 2,333.33." in msplan("report")


def test_json_has_the_attribute_names(msplan):
    trained = msplan("train reservoir --risk cvar:tail=0.25,weight=0.5 --out run --json")
    assert {"method", "status", "iterations", "seconds", "objective"} <= trained.keys()
    assert trained["bound"] == pytest.approx(12500)
    assert len(trained["first_stage"]["hydro"]) == 3
    simulated = msplan("simulate run --paths 50 --information --json")
    assert simulated["interval"][0] < simulated["mean"] < simulated["interval"][1]
    assert simulated["information"]["evpi"] > 0
    assert msplan("check reservoir --json")["scenarios"] == 27
    assert "already holds a run" in msplan("train reservoir --out run --json", 2)["error"]


def test_compare_trains_each_method_on_the_same_budget(msplan):
    line = "compare simplex --set size=4 --set stages=3 --iterations 6 --paths 50"
    shown = msplan(line)
    for part in ("bound", "simulated cost", "95%", "iterations", "seconds", "dasc - sddp"):
        assert part in shown
    compared = msplan(f"{line} --methods sddp,dasc:curvature=scalar --out both --json")
    assert [policy["iterations"] for policy in compared["policies"].values()] == [6, 6]
    assert len(list(Path("both").iterdir())) == 2


def test_an_interrupted_comparison_says_how_far_it_got(msplan, monkeypatch):
    @contextmanager
    def interrupting(label):
        yield lambda row: "dasc" in label and signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(output, "progress", interrupting)
    told = msplan("compare simplex --set size=4 --set stages=3 --iterations 6 --out both", 130)
    assert "Policy by sddp" in told and "Policy by dasc" in told
    assert "Nothing was compared. These runs are saved in both." in told
    assert [ms.load(f"both/{name}").iterations for name in ("sddp", "dasc")] == [6, 1]


def test_a_time_limit_may_have_a_unit(msplan):
    assert [*map(options.duration, ["90", "1e2s", "1.5 min", "5M", "2h"])] == [
        90,
        100,
        90,
        300,
        7200,
    ]
    told = msplan("train simplex --set size=4 --time-limit 1e-9h --json")
    assert told["status"] == "time_limit"


def test_settings_take_the_annotated_types(msplan):
    settings = "n: int, x: float = 1, on: bool = False, at: Path | None = None, few: list[int] = ()"
    model_file(
        "print('noise')", "stage.minimize(n + x + on + len(at.name) + sum(few))", settings=settings
    )
    line = "train plan.py --set n=1e3 --set x=.5 --set on=yes --set at=a/bc --set few=10,20 --json"
    assert msplan(line)["bound"] == 1033.5
    assert "n must be a whole number" in msplan("train plan.py --set n=1.5", 2)
    assert "--set n=VALUE" in msplan("train plan.py", 2)


@pytest.mark.parametrize(
    ("body", "code", "message"),
    [
        ("stage.minimize(undefined)", 2, "plan.py:6: NameError"),
        ("stage.minimize(", 2, "SyntaxError"),
        ("stage.random('w', [1, 2], [0.5, 0.4])", 2, "plan.py:6: "),
        ("return None", 2, "return model"),
        ("stage.constrain(stage.variable('x', upper=1) >= 2)", 3, "runs/plan.failed-stage.lp"),
        ("stage.minimize(stage.variable('x'))", 3, "unbounded"),
    ],
)
def test_a_faulty_model_file(msplan, body, code, message):
    model_file(body)
    assert message in msplan("train plan.py", code)
    assert not Path("runs/plan").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train resevoir", "Did you mean reservoir"),
        ("train reservoir --set demnd=1", "Did you mean demand"),
        ("train reservoir --set demand", "NAME=VALUE"),
        ("train reservoir --option seed=1", "--seed"),
        ("train reservoir --risk cvar:7", "tail must be"),
        ("train reservoir --iterations many", "--help"),
        ("train reservoir --time-limit 2days", "5m or 2h"),
        ("simulate", "msplan train"),
        ("simulate nowhere", "nowhere"),
        ("simulate --exact --paths 5", "only one"),
        ("compare reservoir --methods sddp", "two or more"),
    ],
)
def test_bad_input(msplan, line, message):
    assert message in msplan(line, 2)


def test_names_stay_text_in_csv_files(msplan):
    model_file("stage.minimize(stage.variable('=cmd()', ['+1+1', -2], lower=-1).sum())")
    msplan("train plan.py")
    msplan("simulate --paths 2 --out tables")
    for name in ("table", "summary"):
        table = pd.read_csv(f"tables/{name}.csv")
        assert list(table.name[:2] + table.label[:2]) == ["'=cmd()'+1+1", "'=cmd()-2"]
    assert "--overwrite" in msplan("simulate --out tables", 2)


def imported_by(arguments, folder):
    code = f"import sys; from msplan.cli.app import run; run({arguments}); print(*sys.modules)"
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)
    return set(shown.splitlines()[-1].split())


def test_commands_import_only_what_they_need(tmp_path):
    assert "numpy" not in imported_by(["--help"], tmp_path)
    heavy = {"numba", "llvmlite", "casadi", "networkx", "plotly", "scipy.stats", "scipy.optimize"}
    assert not heavy & imported_by(["train", "reservoir"], tmp_path)


def test_a_slip_gets_what_was_meant(msplan):
    model_file("stage.minimize(stage.variable('x', lower=1))")
    msplan("train plan.py --gap 1%")
    assert "Did you mean plan.py?" in msplan("train plan", 2)
    assert "--out runs/plan --resume" in msplan("train runs/plan --resume", 2)
    for given in ("plan", "plan.py", "runs/paln"):
        assert "Did you mean runs/plan?" in msplan(f"simulate {given}", 2)
    assert "Did you mean" not in msplan("report elsewhere", 2)
    assert "each RUN once" in msplan("compare runs/plan ./runs/plan", 2)
    assert "with commas" in msplan("compare plan.py --methods sddp dasc", 2)
    assert msplan("convert plan.py a.mps --seed -1", 2).startswith("Error: seed must")
    model_file("stage.minimise(0)")
    assert "Did you mean minimize?" in msplan("check plan.py", 2)
    model_file("stgae.minimize(0)")
    assert "Did you mean stage?" in msplan("check plan.py", 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "hydrothermal --set months=600",
        "batteries --set hours=240",
        "cascades --set months=60",
        "simplex --set stages=200",
    ],
)
def test_a_case_at_many_times_its_length(msplan, case):
    trained = msplan(f"train {case} --iterations 2 --json")
    simulated = msplan("simulate --paths 5 --json")
    assert trained["bound"] <= simulated["interval"][1]
    assert "Wrote" in msplan("report --paths 5")


def test_check_lists_the_warnings_that_building_raised(msplan):
    lines = ["import warnings, msplan as ms", "def build():", "  warnings.warn('Mind this.')"]
    Path("noisy.py").write_text("\n".join([*lines, "  return ms.Model(1)"]), encoding="utf-8")
    assert msplan("check noisy.py --json")["warnings"] == ["Mind this."]
