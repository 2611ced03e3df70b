"""Times as markets write them, and seasons made from them. All data is made up."""

import warnings

import numpy as np
import pandas as pd
import pytest

import msplan as ms
from msplan.scenarios import read_history

pytestmark = pytest.mark.filterwarnings("error")
OSLO, NEW_YORK = "Europe/Oslo", "America/New_York"


def days(first, count=3, step="h", zone=None):
    last = pd.Timestamp(first) + pd.Timedelta(days=count)
    return pd.date_range(first, last, freq=step, tz=zone, inclusive="left")


def hours_of(times):
    """The value in most of these tables: the time on the wall clock."""
    return (times.hour + times.minute / 60).to_numpy()


def csv(times, **columns):
    return pd.DataFrame({**columns, "price": hours_of(times)}).to_csv(index=False)


def numbered(times):
    return pd.Series(1, times).groupby(times.date).cumsum().to_numpy()


def interval(times, spelling, between=" - "):
    return times.strftime(spelling) + between + (times + times.freq).strftime(spelling)


def read(*files, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        history = read_history(*files, **options)
    assert {warning.category for warning in caught} <= {ms.ModelWarning}
    return history, " ".join(str(warning.message) for warning in caught)


SPELLINGS = {
    "wall clock": lambda t: {"time": t.strftime("%Y-%m-%d %H:%M")},
    "offsets": lambda t: {"": t},
    "packed offsets": lambda t: {"time": t.strftime("%Y-%m-%dT%H:%M:%S.000%z")},
    "digits": lambda t: {"stamp": t.strftime("%Y%m%d%H%M")},
    "day numbers": lambda t: {"time": t.tz_localize(None).to_julian_date() - 2415018.5},
    "intervals": lambda t: {"MTU (CET/CEST)": interval(t, "%d.%m.%Y %H:%M")},
    "named zones": lambda t: {"MTU": interval(t, "%d/%m/%Y %H:%M:%S (%Z)")},
    "am and pm": lambda t: {"datetime_beginning_ept": t.strftime("%m/%d/%Y %I:%M:%S %p")},
    "date and time": lambda t: {"Datum": t.date, "Von": t.strftime("%H:%M")},
    "date and interval": lambda t: {"date": t.date, "slot": interval(t, "%H:%M", "-")},
    "date and stamp": lambda t: {"date": t.date, "start": t.strftime("%Y-%m-%d %H:%M")},
    "ends": lambda t: {"SETTLEMENTDATE": t.tz_localize(None) + t.freq},
    "periods": lambda t: {"Settlement Date": t.date, "Settlement Period": numbered(t)},
    "parts": lambda t: {"Year": t.year, "Month": t.month, "Day": t.day, "Period": numbered(t)},
    "minutes": lambda t: {"date": t.date, "hour": t.hour, "minute": t.minute},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    ("first", "zone", "step", "period"),
    [("2019-10-26", OSLO, "h", 24), ("2019-11-02", NEW_YORK, "15min", 96)],
)
def test_the_autumn_clock_change(saved, spelling, first, zone, step, period):
    times = days(first, 3, step, zone)
    history, said = read(saved(csv(times, **SPELLINGS[spelling](times))))
    assert (history.series, history.start) == (("price",), f"{first} 00:00")
    assert history.values[..., 0].tolist() == [(np.arange(period) * 24 / period).tolist()] * 3
    assert "repeat the hour at" in said and "averaged" in said


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spring_clock_change(saved, spelling):
    times = days("2019-03-30", 3, "30min", OSLO)
    file = saved(csv(times, **SPELLINGS[spelling](times)))
    history, said = read(file)
    assert np.argwhere(np.isnan(history.values[..., 0])).tolist() == [[1, 4], [1, 5]]
    assert "skip the hour at 2019-03-31 02:00, so it is a gap" in said and "no row for" in said
    history, said = read(file, timezone=OSLO)
    np.testing.assert_allclose(history.values[..., 0], [np.arange(48) / 2] * 3)
    assert "interpolated" in said


@pytest.mark.parametrize(
    "columns",
    [
        lambda t: {"": t.strftime("%d-%m-%Y"), "Hours": interval(t, "%H", "\xa0-\xa0")},
        lambda t: {"Delivery Date": t.date, "Hour Ending": [f"{h + 1:02}:00" for h in t.hour]},
        lambda t: {"date": t.date, "HE": t.hour + 1},
        lambda t: {"date": t.date, "hour": numbered(t)},
        lambda t: {"period": t.strftime("%Y-%m-%dT%H")},
    ],
)
def test_hours_of_the_day(saved, columns):
    times = days("2019-10-26", zone=OSLO)
    history, _ = read(saved(csv(times, **columns(times))))
    assert history.values[..., 0].tolist() == [list(range(24))] * 3


def test_intervals_within_numbered_hours(saved):
    times = days("2024-05-13", 2, "15min")
    parts = {"Delivery Hour": times.hour + 1, "Delivery Interval": times.minute // 15 + 1}
    history = read_history(saved(csv(times, date=times.date, **parts)))
    np.testing.assert_array_equal(history.steps[:, 0], hours_of(times))


def test_a_daily_table_keeps_its_columns_of_hours(saved):
    rows = "".join(f"2024-05-{d},a,09:00,{d}\n2024-05-{d},b,07:30,3\n" for d in range(13, 20))
    history, _ = read(saved("date,site,read at,hours\n" + rows))
    assert (history.period, history.series) == (7, ("a", "b"))


def test_a_repeated_hour_is_averaged_or_counted_twice(saved):
    times = days("2019-10-21", 7, zone=OSLO)
    file = saved(pd.DataFrame({"v": np.arange(169.0)}, times).to_csv())
    assert read(file)[0].values[6, 1:4, 0].tolist() == [145, 146.5, 148]
    history, said = read(file, seasons="day", resample="sum")
    assert history.steps[6, 0] == sum(range(144, 169)) and "both values count" in said


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2019-10-20 01:00|2019-10-20 02:00|2019-10-20 02:00", "row 4: this time is in row 3"),
        ("2019-10-27 01:00" + "|2019-10-27 02:00" * 3, "row 5: this time is in row 3"),
        ("2019-10-27 11:00|2019-10-27 12:00|2019-10-27 12:00", "row 4: this time is in row 3"),
        ("2020-01-01 01:00Z|2020-01-01 09:00+05:00", "row 3.*offset from UTC"),
        ("2020-01-01 1:00|2020-01-01 2:00|2020-01-01 25:00", "row 4.*not a date"),
        (
            "|".join(f"2020-01-01 {t}" for t in ["1:00", "2:00", "3:00", "4:00", "4:30"]),
            "row 6: this row and row 5 fall in one step, 2020-01-01 04:00",
        ),
    ],
)
def test_other_repeats_and_odd_times_are_refused(saved, rows, message):
    with pytest.raises(ms.InputError, match=message):
        read_history(saved("time,v\n" + rows.replace("|", ",1\n") + ",1\n"))


def test_a_25th_hour_needs_a_clock_change(saved):
    rows = "".join(f"2020-01-0{day},{hour},1\n" for day in (1, 2) for hour in range(1, 24 + day))
    with pytest.raises(ms.InputError, match=r"row 50.*25 does not fit a day of 24"):
        read_history(saved("date,hour,v\n" + rows))


def test_times_in_utc_move_to_the_zone_that_is_named(saved):
    times = days("2024-07-01", zone=NEW_YORK)
    utc = times.tz_convert("UTC")
    marked = saved(csv(times, time=utc), "a.csv")
    titled = saved(csv(times, INTERVALSTARTTIME_GMT=utc.tz_localize(None)), "b.csv")
    local = saved(csv(times, time=times), "c.csv")
    history = read_history(marked, titled, local, timezone=NEW_YORK)
    assert history.values.tolist() == [[[hour] * 3 for hour in range(24)]] * 3
    assert read_history(marked).values[0, 4, 0] == 0
    assert "different offsets from UTC" in read(marked, local)[1]


@pytest.mark.parametrize("options", [{"period": 168}, {"seasons": "hour of the week"}])
def test_weeks_start_on_monday(saved, options):
    times = days("2024-01-03", 26)  # From a Wednesday.
    table = pd.DataFrame({"v": 24 * times.day_of_week + times.hour}, times)
    history = read_history(saved(table.to_csv()), **options)
    assert (history.seasons, history.start) == ("hour-of-week", "2024-01-01 00:00")
    assert history.paths().v.tolist() == list(range(168)) * 3


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize(
    ("step", "seasons", "rule"),
    [
        ("D", "week-of-year", "W"),
        ("D", "month-of-year", "MS"),
        ("B", "month", "MS"),
        ("MS", "quarter", "QS"),
        ("6h", "year", "YS"),
        ("6h", "day-of-year", "D"),
        ("3h", "12hour-of-week", "12h"),
    ],
)
def test_resampling_agrees_with_pandas(saved, how, step, seasons, rule):
    times = days("2018-01-01", 728 if rule == "W" else 730, step)
    flow = pd.Series(np.random.default_rng(0).gamma(2, 9, len(times)), times, name="flow")
    history = read_history(saved(flow.to_csv()), seasons=seasons, resample=how)
    expected = flow.resample(rule).agg(how)
    np.testing.assert_allclose(history.steps[: len(expected), 0], expected)


def test_days_that_most_years_lack_are_left_out(saved):
    times = days("2019-12-30", 378, "D")
    file = saved(pd.DataFrame({"v": times.day}, times).to_csv())
    history, said = read(file, seasons="week", resample="sum")
    assert history.steps[[0, 52], 0].tolist() == [30 + 31 + 15, sum(range(4, 11))]
    assert "week 53 is left out" in said
    history, said = read(file, period=365)
    assert history.values[1, 58:60, 0].tolist() == [28, 1] and "29 February" in said


def test_a_step_that_is_partly_recorded(saved):
    times = days("2021-01-01", 100).delete(1000)
    file = saved(pd.DataFrame({"v": 2}, times).to_csv())
    sums, said = read(file, seasons="month", resample="sum")
    np.testing.assert_array_equal(sums.steps[:4, 0], [1488, np.nan, 1488, np.nan])
    assert "too little is recorded for a sum in 2021-02, 2021-04" in said
    means, said = read(file, seasons="month", resample="mean")
    np.testing.assert_array_equal(means.steps[:4, 0], [2, 2, 2, np.nan])
    assert "the mean is of what is recorded in 2021-02" in said


def test_a_short_day_is_whole(saved):
    file = saved(pd.DataFrame({"v": 1}, days("2019-03-01", 31, "15min", OSLO)).to_csv())
    assert read(file, seasons="month", resample="sum")[0].steps[2, 0] == 4 * (31 * 24 - 1)


def test_a_week_may_lie_in_two_files(saved):
    table = pd.DataFrame({"v": 1}, days("2024-01-01", 14))
    files = saved(table[:240].to_csv(), "a.csv"), saved(table[240:].to_csv(), "b.csv")
    assert read_history(*files, seasons="week", resample="sum").steps[:2, 0].tolist() == [168] * 2


@pytest.mark.parametrize(("seasons", "means"), [("hour", [1] * 96 + [8] * 72), ("week", [4])])
def test_a_market_that_goes_from_hours_to_quarters(saved, seasons, means):
    early = pd.DataFrame({"v": 1}, days("2024-01-01", 4))
    late = pd.DataFrame({"v": [5, 7, 9, 11] * 72}, days("2024-01-05", 3, "15min"))
    history = read_history(
        saved(pd.concat([early, late]).to_csv()), seasons=seasons, resample="mean"
    )
    assert history.steps[: len(means), 0].tolist() == means
    assert "some days have steps of 60 minutes" in read(saved(pd.concat([early, late]).to_csv()))[1]


def test_files_with_different_steps_need_common_seasons(saved):
    early = saved(pd.DataFrame({"v": 4}, days("2024-01-01", 1)).to_csv(), "a.csv")
    late = saved(pd.DataFrame({"v": 2}, days("2024-01-02", 1, "15min")).to_csv(), "b.csv")
    history = read_history(early, late, seasons="hour", resample="sum")
    assert history.steps[:, 0].tolist() == [4] * 24 + [8] * 24
    with pytest.raises(ms.InputError, match=r"hour-of-day, but .* 15min-of-day"):
        read_history(early, late, series="v")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasons": "month"}, "by their sum.*or their mean"),
        ({"seasons": "hour", "resample": "mean"}, "do not add up to hour-of-day"),
        ({"seasons": "week-of-day"}, "names no seasons"),
        ({"seasons": "7min-of-week"}, "names no seasons"),
        ({"resample": "sum"}, "Name the seasons"),
        ({"seasons": "month", "resample": "max"}, "'sum' or 'mean'"),
        ({"period": 12}, "7 seasons by its calendar, not 12"),
        ({"timezone": "Oslo"}, "not a time zone"),
    ],
)
def test_choices_that_cannot_be_met(saved, options, message):
    file = saved(pd.DataFrame({"v": 1}, days("2024-01-01", 14, "D")).to_csv())
    with pytest.raises(ms.InputError, match=message):
        read_history(file, **options)


def test_seasons_need_dates(saved):
    with pytest.raises(ms.InputError, match="has no dates"):
        read_history(saved("t,v\n0,5\n1,7\n"), seasons="year")
