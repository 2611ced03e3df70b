"""Calendars, units and a currency label the results, and change no number."""

import datetime

import pandas as pd
import pytest
from support.dams import dam

import msplan as ms
from msplan.model.model import define

WEEKS = pd.date_range("2030-03-18", periods=4, freq="7D", tz="Europe/Oslo")


@pytest.mark.parametrize(
    "calendar",
    [
        WEEKS,
        pd.period_range("2030-11", periods=4, freq="M"),
        [datetime.date(2030, 1, day) for day in (1, 2, 4, 8)],
        ["spring", "summer", "autumn", "winter"],
        range(2030, 2034),
    ],
)
def test_they_reach_the_tables_and_figures_of_a_saved_run(calendar, tmp_path):
    ms.train(dam(calendar=calendar, currency="EUR"), out=tmp_path / "run")
    policy = ms.load(tmp_path / "run")
    assert policy.bound == pytest.approx(1987.037037)
    result = ms.simulate(policy, 3)
    for table in (result.table, result.summary()):
        assert table.drop_duplicates("t").date.tolist() == list(calendar)
        units = dict(zip(table.name, table.unit, strict=True))
        assert units == {"v": "GWh", "h": "GWh", "g": "", "a": "", "water": "", "cost": "EUR"}
    states = ms.figures(policy, simulation=result)["states"]
    assert states.layout.annotations[0].text == "<b>v (GWh)</b>"
    assert (states.layout.xaxis.ticktext or states.data[0].x)[0][:7] == str(calendar[0])[:7]


def test_other_dates_are_no_change_to_the_model(tmp_path):
    ms.train(dam(), iterations=1, out=tmp_path / "run")
    ms.train(dam(calendar=WEEKS), out=tmp_path / "run", resume=True)
    assert ms.simulate(ms.load(tmp_path / "run"), 1).table.date[0] == WEEKS[0]


@pytest.mark.parametrize(
    ("calendar", "label"),
    [
        (["a", "b", "c"], "b"),
        (pd.date_range("2030-11-01", periods=3, freq="MS"), pd.Timestamp("2031-03-01")),
        (pd.period_range("2030", periods=3, freq="Y"), pd.Period("2034", "Y")),
        (pd.to_datetime(["2030-01-01", "2030-01-02", "2030-01-09"]), None),
    ],
)
def test_round_a_cycle_dates_go_on_and_names_repeat(calendar, label):
    model = ms.Model(ms.Graph.cyclic(3), discount=0.9, calendar=calendar)
    assert define(model).stage_label(4) == label


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"calendar": WEEKS[:3]}, "has 3 entries, but the model has 4 stages"),
        ({"calendar": "2030-01-07"}, "a date or a name for each stage"),
        ({"calendar": WEEKS[::-1]}, "of stage 1 is not after"),
        ({"calendar": ["a", None, "b", "c"]}, "nothing for stage 1"),
        ({"currency": 3}, "currency is a text"),
    ],
)
def test_a_faulty_calendar_or_currency_is_refused(settings, told):
    with pytest.raises(ms.ModelError, match=told):
        ms.Model(4, **settings)


def test_a_name_has_one_unit():
    first, second = ms.Model(2).stages
    first.state("volume", unit="GWh")
    with pytest.raises(ms.ModelError, match="in MWh here, but in GWh"):
        second.state("volume", unit="MWh")
