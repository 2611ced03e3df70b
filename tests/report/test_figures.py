"""The figures' numbers, against other routes to them, and every kind of run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import known
from support.dams import dam as four_weeks
from support.dams import river
from support.reports import drawn, stores, words

import msplan as ms
from msplan.report.slices import along


def trace(figure, name, panel=0):
    return [one for one in figure.data if one.name == name][panel]


@pytest.mark.parametrize("how", [{"exact": True}, {"paths": 300}])
def test_a_fan_has_the_quantiles_of_the_table(how):
    policy = ms.train(known.climate())
    result = ms.simulate(policy, **how)
    thermal = result.table.query("name == 'thermal'")
    figure = ms.figures(policy, simulation=result)["decisions"]
    panel = [note.text for note in figure.layout.annotations].index("<b>thermal</b>")
    for t, rows in thermal.groupby("t"):
        weights = rows.get("probability")
        top = np.quantile(rows.value, 0.95, weights=weights, method="inverted_cdf")
        mean = np.average(rows.value, weights=weights)
        assert trace(figure, "9 paths in 10", panel).y[t] == pytest.approx(top, rel=1e-5)
        assert trace(figure, "Mean", panel).y[t] == pytest.approx(mean, rel=1e-5)


def dam(balance, maximise, initial=100.0):
    model = ms.Model(2)
    for stage in model.stages:
        volume = stage.state("volume", lower=0, initial=initial)
        used, bought = stage.variable("used", lower=0), stage.variable("bought", lower=0)
        stage.constrain(balance(volume.outgoing, volume.incoming, used), name="water")
        stage.constrain(used + bought == 150, name="load")
        cost = (30, 70)[stage.t] * bought
        stage.maximize(-cost) if maximise else stage.minimize(cost)
    return model


@pytest.mark.parametrize("maximise", [False, True])
@pytest.mark.parametrize(
    "balance",
    [
        lambda after, before, used: after == before - used,
        lambda after, before, used: before - used - after == 0,
        lambda after, before, used: 4 * before >= 4 * (after + used),
    ],
)
def test_water_is_worth_the_fuel_it_saves_however_the_row_is_written(balance, maximise):
    figures = ms.figures(ms.train(dam(balance, maximise)))
    assert trace(figures["values"], "Mean").y == (70, 70)
    assert trace(figures["duals"], "Mean").y == ((-30, -70) if maximise else (30, 70))


def test_a_ramp_limit_is_not_taken_for_a_balance():
    model = ms.Model(3)
    for stage in model.stages:
        output = stage.state("output", lower=0, initial=0)
        stage.constrain(output.outgoing <= output.incoming + 1, name="up")
        stage.constrain(output.outgoing >= output.incoming - 1, name="down")
        stage.maximize(output.outgoing)
    figures = ms.figures(ms.train(model))
    assert "values" not in figures
    assert trace(figures["duals"], "Mean").y == (3, 2, 1)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (known.reservoir, {}),
        (known.small_hydro, {}),
        (lambda: known.reservoir(risk=ms.risk.CVaR(tail=0.4)), {"multi_cut": True}),
        (known.regulator, {}),
        (known.air_conditioners, {}),
    ],
)
def test_a_slice_is_the_policys_cost_to_go_and_no_cut_passes_it(build, options):
    policy = ms.train(build(), iterations=6, **options)
    figure = ms.figures(policy)["cost_to_go"]
    bold, sign = figure.data[1], policy._run.definition.sign
    name = next(iter(policy._run.definition.stages[0].outgoing))
    expected = [policy.cost_to_go(0, {name: x}) for x in bold.x]
    assert bold.y == pytest.approx(expected, rel=1e-6, abs=1e-6)
    value, cuts = along(policy._run.result.costs_to_go[0], np.array(bold.x)[:, None])
    assert sign * value == pytest.approx(expected)
    assert len(cuts) and (cuts <= value + 1e-7).all()
    assert np.isclose(cuts, value).any(axis=1).all()


def test_the_distribution_weighs_paths_by_their_probability():
    policy = ms.train(known.climate())
    result, figures = ms.simulate(policy, exact=True), ms.figures(policy)
    bars, curve = figures["distribution"].data[0], figures["exceedance"].data[0]
    assert sum(bars.y) == pytest.approx(1, abs=1e-5)
    assert np.dot(bars.x, bars.y) == pytest.approx(result.mean, abs=bars.x[1] - bars.x[0])
    for amount, chance in dict(zip(curve.x, curve.y, strict=True)).items():
        assert chance == pytest.approx(
            result.probabilities[result.costs > amount + 1e-4].sum(), abs=1e-5
        )


def test_a_lattice_has_a_dot_a_node_with_its_chance():
    dots = ms.figures(ms.train(known.climate()))["scenarios"].data[-1]
    assert dots.x == (0, 1, 1, 2, 2)
    assert [float(hint.split()[-1]) for hint in dots.hovertext] == [1, 0.75, 0.25, 0.625, 0.375]


def test_many_elements_get_a_total_a_menu_and_a_stated_omission():
    policy = ms.train(stores(3, 60), iterations=2)
    result = ms.simulate(policy, 20)
    figure = ms.figures(policy, simulation=result)["decisions: bought0"]
    totals = result.table.query("name == 'bought0'").groupby("t").value.sum() / 20
    assert trace(figure, "Mean").y == pytest.approx(list(totals), rel=1e-5)
    assert len(figure.layout.updatemenus[0].buttons) == 24
    assert "the 24 largest of 60" in figure.layout.meta["caption"]


@pytest.mark.parametrize("maximise", [False, True])
def test_water_values_by_level_are_the_true_slopes_where_they_are_called_reliable(maximise):
    weeks = pd.date_range("2030-01-07", periods=4, freq="7D")
    policy = ms.train(four_weeks(maximise=maximise, calendar=weeks, currency="EUR"))
    figure = ms.figures(policy)["values_by_level: v"]
    every, reliable = figure.data[:2]
    assert [date[:10] for date in reliable.x] == ["2030-01-07", "2030-01-14", "2030-01-21"]
    assert figure.layout.coloraxis.colorbar.title.text == "EUR per GWh"

    def last_week(level):
        bought = np.maximum(40 - level - np.array([5, 20, 45]), 0)
        return 60 * (bought + 2 * np.maximum(bought - 15, 0)).mean()

    half = (reliable.y[1] - reliable.y[0]) / 2
    cells = [(y, row[2]) for y, row in zip(reliable.y, reliable.z, strict=True) if row[2]]
    assert len(cells) > 3 and reliable.z[-1][0] is None and every.z[-1][0] is not None
    for level, value in cells:
        slope = (last_week(level - half) - last_week(level + half)) / (2 * half)
        assert value == pytest.approx(slope, rel=1e-3)


def test_inputs_and_internal_states_are_kept_apart_from_decisions(tmp_path):
    policy = ms.train(river(), iterations=4)
    path = ms.write_report(policy, tmp_path / "r.html", simulation=ms.simulate(policy, 20))
    assert [name for name in drawn(path) if "inflow" in name] == ["randoms: inflow"]
    assert "inflow" not in words(path).split("First-stage")[1].split("States and decisions")[0]
    assert "Internal to the model, so not drawn: inflow_lags and inflow_noise" in words(path)
    assert "Random input: inflow (GWh)" in words(path)


def test_a_state_that_is_decided_once_and_then_carried_is_a_decision():
    model = ms.Model(3)
    for stage in model.stages:
        size, echo = (
            stage.state("size", lower=1, upper=5, initial=0),
            stage.state("echo", initial=0),
        )
        stage.constrain(echo.outgoing == echo.incoming + size.incoming + stage.random("w", [0, 1]))
        if stage.t:
            stage.constrain(size.outgoing == size.incoming)
        stage.minimize(size.outgoing + echo.outgoing)
    headings = [note.text for note in ms.figures(ms.train(model))["states"].layout.annotations]
    assert headings == ["<b>size</b>", "<b>echo</b>"]


def test_a_long_horizon_pools_its_stages_so_that_no_false_cycle_shows(monkeypatch):
    monkeypatch.setattr("msplan.report.spreads.MOST_STAGES", 4)
    model = ms.Model(8)
    for stage in model.stages:
        stage.minimize(stage.variable("x", lower=1 + stage.t % 2))
    assert trace(ms.figures(ms.train(model))["decisions"], "Mean").y == (1.5,) * 4


def one_stage(random):
    model = ms.Model(1)
    (stage,) = model.stages
    stage.minimize(stage.variable("x", lower=stage.random("w", [1, 2]) if random else 1))
    return model


def stateless():
    model = ms.Model(3)
    for stage in model.stages:
        stage.minimize(stage.variable("x", lower=stage.random("w", [1, 2])))
    return model


def tree():
    return known.reservoir(ms.scenarios.tree(np.random.default_rng(0).random((60, 3)), [1, 3, 2]))


RUNS = {
    "one stage": (lambda: one_stage(False), "auto", {"convergence_by_iteration"}),
    "one random stage": (lambda: one_stage(True), "auto", {"decisions", "distribution"}),
    "stateless": (stateless, "sddp", {"decisions", "scenarios"}),
    "no variables": (known.geometric, "sddp", {"stage_objective"}),
    "cyclic": (known.stationary_hydro, "sddp", {"states", "cost_to_go"}),
    "tree": (tree, "sddp", {"scenarios", "values"}),
    "integer": (known.two_seats, "sddp", {"states: x", "cost_to_go"}),
    "feasibility cuts": (known.incomplete_recourse, "sddp", {"cost_to_go"}),
    "nonlinear": (known.exponential, "sddp", {"cost_to_go"}),
    "extensive": (known.reservoir, "extensive", {"states", "values"}),
    "qcc": (lambda: known.tracking(2, 3, 2), "qcc", {"convergence_by_time"}),
    "qb": (lambda: known.tracking(2, 3, 2), "qb", {"convergence_by_time"}),
    "sampled-sqp": (known.farmer, "sampled-sqp", {"sample_size", "decisions: sell"}),
    "robust-sqp": (known.farmer, "robust-sqp", {"violation", "stationarity"}),
    "filter-sqp": (known.exponential, "filter-sqp", {"violation", "stationarity"}),
}


@pytest.mark.parametrize("kind", RUNS)
def test_every_kind_of_run_has_a_report(kind, tmp_path):
    build, method, expected = RUNS[kind]
    ms.train(build(), method, None if method == "extensive" else 8, out=tmp_path / "run")
    policy = ms.load(tmp_path / "run")
    path = ms.write_report(policy, tmp_path / "r.html", simulation=ms.simulate(policy, 20))
    assert set(drawn(path)) >= expected
    assert not {"nan", "inf", "None."} & set(words(path).split())


def with_log(policy, log, status):
    run = policy._run
    return ms.Policy(replace(run, log=log, result=replace(run.result, status=status)))


def test_a_run_interrupted_before_its_first_iteration_ended(tmp_path):
    policy = with_log(ms.train(known.reservoir(), iterations=1), [], "interrupted")
    assert "Training was interrupted" in words(ms.write_report(policy, tmp_path / "r.html"))


def test_a_long_log_is_thinned_and_keeps_its_ends():
    log = [{"iteration": n, "seconds": n / 9, "bound": 9 - 1 / n} for n in range(1, 50_001)]
    figure = ms.figures(with_log(ms.train(known.reservoir()), log, "gap"))[
        "convergence_by_iteration"
    ]
    bound = trace(figure, "Lower bound")
    assert len(bound.x) <= 600 and (bound.x[0], bound.x[-1]) == (1, 50_000)
    assert "thinned" in figure.layout.meta["caption"]


@pytest.mark.slow
def test_120_stages_and_2000_paths_stay_under_10_mb(tmp_path):
    policy = ms.train(stores(120, 9, arrays=7), iterations=1)
    path = ms.write_report(policy, tmp_path / "r.html", simulation=ms.simulate(policy, 2000))
    assert path.stat().st_size < 10_000_000
    assert "Left out for space: stock6" in words(path)
