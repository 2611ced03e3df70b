import contextlib
import os
import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.grids import CHALLENGE, MATPOWER, scacopf, write

import msplan as ms

FILES = CHALLENGE | {"three.m": MATPOWER}


def changed(folder, name, text):
    return write(folder, {name: text} if name == "three.m" else CHALLENGE | {name: text})


def test_both_formats_give_the_same_grid(tmp_path):
    one = ms.read_grid(write(tmp_path, {"three.m": MATPOWER}))
    other = ms.read_grid(write(tmp_path, CHALLENGE))
    assert one.buses.load_p.tolist() == [0, 60, 90]
    assert one.cost_lines.slope.tolist() == [10, 15]
    assert other.branches.pop("rates_current").tolist() == [True, True, False]
    assert not one.branches.pop("rates_current").any()
    for table in ("buses", "generators", "branches", "cost_lines"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), check_like=True)
    assert other.contingencies == {"TWO": ["branch 1-3/1", "branch 2-3/1"], "UNIT": ["unit 2/1"]}
    assert len(one.contingencies) == 5


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("three.m", "2 2 60", "2 2 6O", "three.m:5: load_p (field 3) must be a finite number"),
        ("three.m", "2 2 60 20", "2 2 60", "three.m:5: This row of mpc.bus has 12 numbers, not 13"),
        ("three.m", "2 2 60", "1 2 60", "three.m:5: bus 1 is given twice; it is also on line 4"),
        ("three.m", "2 3 0.01 0.1", "2 9 0.01 0.1", "three.m:12: There is no bus 9"),
        ("three.m", "2 3 0.01 0.1", "2 3 0 0", "three.m:12: The branch has no impedance"),
        ("three.m", "200 10;", "200 300;", "three.m:9: p_min is 300"),
        ("three.m", "200 2500", "200 1500", "three.m:16: The cost of unit 1/1 is not convex"),
        ("three.m", "1 1.1 0.9];", "1 1.1 0.9", "three.m:3: mpc.bus has no closing bracket"),
        ("three.m", "mpc.bus_name", "mpc.bus(:, 3) = 0; x", "three.m:20: This line computes"),
        ("three.m", "mpc.gencost", "mpc.other", "does not give mpc.gencost"),
        ("case.raw", "33", "35", "case.raw:1: This file has version 35"),
        ("case.raw", "1,3,0,", "1,3,2,", "case.raw:21: Three-winding"),
        ("case.raw", "0 / transformers\nQ\n", "", "The file ends within the transformer data"),
        ("case.rop", "2, 1, 1.0, 2\n", "", "case.raw:16: unit 2/1 has no cost"),
        ("case.rop", "LINEAR 7, 3", "LINEAR 7, 4", "case.rop:19: The table on line 15 needs"),
        ("case.con", "UNIT 1", "UNIT 5", "case.con:6: case.raw has no unit 2/5"),
        ("case.con", "1\nEND\n", "1\n", "case.con:1: This contingency has no END"),
    ],
)
def test_a_malformed_file_gets_its_line_and_cause(tmp_path, name, old, new, message):
    with pytest.raises(ms.InputError, match=re.escape(message)):
        ms.read_grid(changed(tmp_path, name, FILES[name].replace(old, new, 1)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("unit", "told"),
    [
        ("90 -90 1 100 {} 200 10 0 200", "three.m:9: The capability curve"),
        ("0 -5 1 100 {} 0 -20 0 0", "three.m:9: The constant power factor"),
    ],
)
def test_limits_that_are_left_out_get_a_warning_if_in_service(tmp_path, unit, told):
    def read(status):
        units = f"mpc.gen = [1 0 0 90 -90 1 100 1 200 0 0 0; 2 0 0 {unit.format(status)}; "
        text = re.sub(r"mpc\.gen = .*", units + "3 0 0 0 0 1 100 1 0 -9 0 0];", MATPOWER)
        return ms.read_grid(write(tmp_path, {"three.m": text}))

    assert len(read(0).generators) == 2
    with pytest.warns(ms.ModelWarning, match=told):
        assert len(read(1).generators) == 3


def test_what_is_not_a_grid_is_refused(tmp_path, monkeypatch):
    (folder := tmp_path / "empty").mkdir()
    (tmp_path / "grid.txt").touch()
    for path, cause in ((folder, "no .raw"), (folder / "x.m", "not exist"), (3, "takes the path")):
        with pytest.raises(ms.InputError, match=cause):
            ms.read_grid(path)
    with pytest.raises(ms.InputError, match="not a grid file"):
        ms.read_grid(tmp_path / "grid.txt")
    monkeypatch.setattr("msplan.validation.MAX_FILE_BYTES", 100)
    with pytest.raises(ms.InputError, match="larger than the limit"):
        ms.read_grid(write(tmp_path, {"three.m": MATPOWER}))


JUNK = ["", "0", "-1", "2", "1e400", "inf", "nan", "1e14", "1e-300", "x", "'", "\n", ",", "]", "é"]


@pytest.mark.filterwarnings("ignore::msplan.ModelWarning")
@settings(max_examples=int(os.environ.get("MSPLAN_TEST_EXAMPLES", "150")))
@given(
    st.sampled_from(sorted(FILES)),
    st.lists(st.tuples(st.integers(0, 9999), st.sampled_from(JUNK)), min_size=1, max_size=3),
)
def test_a_damaged_file_gives_a_model_or_an_error(tmp_path_factory, name, damage):
    pieces = re.findall(r"[\w.]+\s*|\W", FILES[name])
    for at, junk in damage:
        pieces[at % len(pieces)] = junk + " "
    path = changed(tmp_path_factory.mktemp("grid"), name, "".join(pieces))
    try:
        ms.read_grid(path)
    except ms.InputError as error:
        assert str(path) in str(error)
    else:
        with contextlib.suppress(ms.Error):
            assert isinstance(scacopf(str(path)), ms.Model)
