"""Headers, unnamed columns and what lies around a table. All data is made up."""

import numpy as np
import pandas as pd
import pytest

import msplan as ms
from msplan.scenarios import read_history, read_table

pytestmark = pytest.mark.filterwarnings("error")
MONTHS = pd.date_range("2019-04", periods=21, freq="MS")
MONTHLY = pd.DataFrame({"a": 1.0 * MONTHS.month, "b": MONTHS.year + 0.5}, index=MONTHS)
WEEKS = "".join(f"1970,{week},{week}.5,{2 * week}\n" for week in range(1, 53))


def assert_is_monthly(history, series=("a", "b")):
    assert (history.series, history.years) == (series, range(2019, 2021))
    np.testing.assert_array_equal(history.steps[3:], MONTHLY.iloc[:, : len(series)])


@pytest.mark.parametrize("name", [None, "date", "Unnamed: 0", "periode"])
@pytest.mark.parametrize("spelling", ["%Y%m", "%Y%m%d", "%Y-%m-%d", "%d.%m.%Y", "%b %Y"])
@pytest.mark.parametrize("series", [("a",), ("a", "b")])
def test_a_first_column_of_dates_needs_no_name(saved, name, spelling, series):
    text = MONTHLY[list(series)].to_csv(date_format=spelling, index_label=name)
    assert_is_monthly(read_history(saved(text)), series)


def test_other_unnamed_first_columns(saved):
    assert_is_monthly(read_history(saved(MONTHLY.a.rename(None).to_csv())), ("0",))
    assert read_history(saved(",a\n1990,5\n1991,7\n")).years == range(1990, 1992)
    assert read_history(saved(",a\n0,5\n1,7\n")).steps.tolist() == [[5], [7]]
    with pytest.warns(ms.ModelWarning, match="taken for row numbers. If it holds dates"):
        read_history(saved(",a\n43466,5\n43497,7\n"))


@pytest.mark.parametrize(
    ("header", "series"),
    [
        ("% Flows\n\nRIVER,,Upper,Lower\nISLAND,,south,north\nYEAR,WEEK,,", ("Upper", "Lower")),
        ("RIVER,,Upper,Lower\nISLAND,,south,south\nYEAR,WEEK", ("Upper", "Lower")),
        ("RIVER,,Upper,Lower\n,,m3/s,m3/s\nYEAR,WEEK,,", ("Upper", "Lower")),
        ("GAUGE,,101,205\nYEAR,WEEK,,", ("101", "205")),
        (",,Upper,Lower\nYear,Week,flow,flow", ("Upper flow", "Lower flow")),
        ("Year,Week,Upper,\n,,flow,level", ("Upper flow", "Upper level")),
    ],
)
def test_a_header_over_several_rows(saved, header, series):
    with pytest.warns(ms.ModelWarning, match="taken for one header"):
        history = read_history(saved(f"{header}\n{WEEKS}"))
    assert (history.series, history.period, history.first_year) == (series, 52, 1970)
    assert history.values[0, [0, 51]].tolist() == [[1.5, 2], [52.5, 104]]


def test_merged_cells_and_levels_of_columns(saved):
    merged = saved(",North,,South,\ndate,flow,level,flow,level\n2020-01,1,2,3,5\n2020-02,1,2,3,5\n")
    names = ("North flow", "North level", "South flow", "South level")
    with pytest.warns(ms.ModelWarning, match="rows 1 to 2: taken for one header"):
        assert read_history(merged).series == names
        assert read_table(merged, numbers=["south_level"]).south_level.tolist() == [5, 5]
    levels = MONTHLY[["a"]].set_axis(pd.MultiIndex.from_tuples([("a", "flow")]), axis=1)
    with pytest.warns(ms.ModelWarning, match="rows 1 to 3: taken for one header"):
        assert_is_monthly(read_history(saved(levels.rename_axis("date").to_csv())), ("a",))


@pytest.mark.parametrize(
    "below",
    [
        "\n Yearly figures\n,a,b\n2019,4,6\n2020,5,9\n",
        "\nyear,total,least,most\n2019,4,6,1\n",
        "year,a,b\n2019,4,6\n",
        ",,\nYearly\n2019,4,6\n",
        "\nyear,1,2,3,4\n2019,4,6,1,9\n",
        "\nAll rights reserved\n",
    ],
)
def test_only_the_first_table_is_read(saved, below):
    with pytest.warns(ms.ModelWarning, match="row 2[34]: another table or a note starts here"):
        assert_is_monthly(read_history(saved(MONTHLY.to_csv(date_format="%Y%m") + below)))


def test_a_bad_or_empty_row_is_no_heading(saved):
    text = MONTHLY.to_csv(index_label="date")
    with pytest.raises(ms.InputError, match="row 24, column 'a': 'lost' is not a number"):
        read_history(saved(text + "\n2021-01-01,lost,lost\n2021-02-01,1,2\n"))
    with pytest.warns(ms.ModelWarning, match="row 2: a has no value for 2019-03"):
        assert_is_monthly(read_history(saved(text.replace("b\n", "b\n2019-03-01,NA,NA\n"))))


def test_names_set_apart_stay_in_their_table(saved):
    text = "plant,size\nA,1\n\nSouth\nB,2\n"
    with pytest.raises(ms.InputError, match="row 4, column 'size': no value"):
        read_table(saved(text), numbers=["size"])
    with pytest.warns(ms.ModelWarning, match="rows 7 to 9 are left out"):
        table = read_table(saved(text.replace("South\n", "\n") + "\nLines\nname,km\nAB,7\n"))
    assert table.to_dict("list") == {"plant": ["A", "B"], "size": [1, 2]}


def test_files_pasted_together_are_one_table(saved):
    with pytest.warns(ms.ModelWarning, match="row 11: taken for the header again"):
        assert_is_monthly(read_history(saved(MONTHLY[:9].to_csv() + MONTHLY[9:].to_csv())))


@pytest.mark.parametrize("nothing", ["", "n/e", "-"])
def test_empty_columns_are_left_out(saved, nothing):
    wide = MONTHLY.assign(c=nothing)
    long = wide.melt(ignore_index=False)
    for table in (wide, long):
        with pytest.warns(ms.ModelWarning, match=r"\['c'\] are empty"):
            assert_is_monthly(read_history(saved(table.to_csv())))
        with pytest.raises(ms.InputError, match="'c' has no values"):
            read_history(saved(table.to_csv()), series=["c"])


def test_several_columns_may_name_a_series(saved):
    parts = [MONTHLY[["a"]].assign(kind=k, area_id=i) for k in ("el", "vass") for i in (1, 2)]
    history = read_history(saved(pd.concat(parts).to_csv()))
    assert history.series == ("el 1", "el 2", "vass 1", "vass 2")
    assert history.values[1, 5].tolist() == [6] * 4
    picked = read_history(saved(pd.concat(parts[:2]).assign(kind=0).to_csv()), series="A")
    assert picked.series == ("1 a", "2 a")


def test_words_among_codes_or_in_a_column_not_asked_for_start_no_table(saved):
    codes = saved("code,kind\n101,coal\n102,gas\nA7,wind\n104,sun\n")
    assert len(read_table(codes, text=["code", "kind"])) == 4
    assert len(read_table(saved("name,cost\nA,1\nB,2\n\nC,tbd\nD,4\n"), text=["name"])) == 4


def test_a_first_row_with_gaps_is_no_part_of_the_header(saved):
    file = saved("id,lo,hi\nx,,\n7,1,2\n")
    table = read_table(file, text=["id"], numbers=["lo", "hi"], allow_gaps=True)
    assert table.id.tolist() == ["x", "7"]


@pytest.mark.parametrize("name", ["minute", "dag"])
def test_a_monthly_series_may_have_the_name_of_a_shorter_step(saved, name):
    table = MONTHLY.rename(columns={"b": name})
    assert_is_monthly(read_history(saved(table.to_csv(index_label="date"))), ("a", name))
    by_parts = table.assign(year=MONTHS.year, month=MONTHS.month).to_csv(index=False)
    assert_is_monthly(read_history(saved(by_parts)), ("a", name))
