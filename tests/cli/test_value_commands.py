import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from msplan.cli.app import run

MODEL = """
from support.reservoirs import dam

def build(initial: float = 30, stages: int = 4, start: int = 0):
    return dam(initial, stages, start=start)
"""
STORES = """
import msplan as ms

def build():
    model = ms.Model(3)
    for stage in model.stages:
        x = stage.state("=x", ["=1+1", "b"], lower=0, upper=9, initial=0)
        bought = stage.variable("bought", 2, lower=0)
        stage.constrain(x.outgoing == x.incoming + bought - stage.random("used", [[1, 2], [3, 4]]))
        stage.minimize((1 + stage.t) * bought.sum())
    return model
"""


@pytest.fixture
def msplan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "dam.py").write_text(MODEL)
    (tmp_path / "stores.py").write_text(STORES)

    def command(line, code=0):
        exit_code = run(line.split())
        out, err = capsys.readouterr()
        assert exit_code == code, err
        return json.loads(out) if "--json" in line else err if code else out

    return command


def test_a_planners_week(msplan):
    msplan("train dam.py --out old")
    assert "91.11111" in msplan("values old --state v")
    msplan("values old --state v --levels 0,60,90 --stages 0 --out v.csv")
    assert pd.read_csv("v.csv").marginal_value.round(2).tolist() == [91.11, 19.44, 2.22]
    assert "--overwrite" in msplan("values old --state v --out v.csv", 2)
    assert ".xlsx" in msplan("values old --state v --out v.txt", 2)

    decided = msplan("decide old --stage 3 --state v=10 --outcome a=5 --duals --json")["decisions"]
    assert decided == pytest.approx({"v": 0, "h": 15, "g": 25, "water.dual": -180})
    assert "--outcome a=" in msplan("decide old --stage 3 --state v=10", 2)

    assert "--from" in msplan("train dam.py --set initial=90 --out old --resume", 2)
    new = msplan("train dam.py --set initial=90 --from old --json")
    assert new["bound"] == pytest.approx(259.259259)
    shifted = msplan("train dam.py --set stages=3 --set start=1 --from old --shift 1 --json")
    assert 0 < shifted["details"]["kept_cuts"] < new["details"]["kept_cuts"]

    msplan("convert old cuts.json")
    assert [node["node"] for node in json.loads(Path("cuts.json").read_text())] == ["1", "2", "3"]
    assert "its cuts" in msplan("convert old model.mps", 2)


def test_arrays_and_names_that_look_like_formulas(msplan):
    msplan("train stores.py --out run")
    for name in ("v.csv", "v.xlsx"):
        msplan(f"values run --state =x --levels 2 --out {name}")
    assert pd.read_csv("v.csv").label[0] == "'=1+1"
    label = openpyxl.load_workbook("v.xlsx").active["C2"]
    assert (label.value, label.data_type) == ("=1+1", "s")
    msplan("convert run cuts.csv")
    assert list(pd.read_csv("cuts.csv"))[4:] == ["'=x[=1+1]", "'=x[b]"]

    for used in ("used=3,4", "used[1]=4 --outcome used[0]=3"):
        decided = msplan(f"decide run --outcome {used} --json")["decisions"]
        assert np.subtract(decided["bought"], decided["=x"]) == pytest.approx([3, 4])
    assert "used[0]" in msplan("decide run --outcome used[1]=4", 2)
    assert "size 2" in msplan("decide run --outcome used=1,2,3", 2)
