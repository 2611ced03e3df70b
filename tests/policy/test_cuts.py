import json

import numpy as np
import pandas as pd
import pytest
from support import known
from support.random_models import RandomModel
from support.reservoirs import dam

import msplan as ms
from msplan.formats.cuts import write_cuts


def ended(model, source, t=None):
    model.end_with(source, t)
    return ms.train(model)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_table_is_the_cost_to_go(sign):
    policy, levels = ms.train(dam(sign=sign)), np.linspace(0, 100, 11)
    assert list(policy.cuts()) == ["t", "regime", "kind", "intercept", "v"]
    for t, cuts in policy.cuts().groupby("t"):
        heights = cuts.intercept.to_numpy() + np.outer(levels, cuts.v)
        best = heights.max(axis=1) if sign > 0 else heights.min(axis=1)
        assert best == pytest.approx(policy.cost_to_go(t, {"v": levels}))


@pytest.mark.parametrize("form", ["policy", "run", "table", "c.csv", "c.xlsx", "c.json"])
@pytest.mark.parametrize("settings", [{}, {"sign": -1, "discount": 0.9, "name": "=v"}])
def test_one_stage_that_ends_on_the_cuts_has_the_whole_value(form, settings, tmp_path):
    policy = ms.train(dam(**settings), out=tmp_path / "run")
    source = {"policy": policy, "table": policy.cuts()}.get(form, tmp_path / form)
    if "." in form:
        write_cuts(policy, source)
    whole = ms.train(dam(**settings), "extensive").objective if settings else 1987.037037
    for stages in (1, 2):
        assert ended(dam(stages=stages, **settings), source).bound == pytest.approx(whole, abs=1e-5)


def test_an_ending_is_saved_with_the_run(tmp_path):
    model = dam(stages=1, start=2)
    ended(model, ms.train(dam()), t=2).save(tmp_path)
    decided = ms.load(tmp_path).decide(0, {"v": 0}, {"a": 5})
    # The last stage from empty is 35, 20 or 0 short, at 60 a unit and 180 beyond 15.
    assert decided["v"] == 5
    assert decided["end_value"] == pytest.approx((900 + 15 * 180 + 900) / 3)


@pytest.mark.parametrize(("method", "multi_cut"), [("sddp", True), ("dasc", False), ("dasc", True)])
@pytest.mark.parametrize("seed", range(3))
def test_quadratic_and_multiple_cuts_end_a_model(method, multi_cut, seed):
    spec = RandomModel(seed, quadratic=method == "dasc", risky=True)
    policy, value = ms.train(spec.model(), method, multi_cut=multi_cut), spec.value()
    spec.transitions = spec.transitions[:1]
    assert ended(spec.model(), policy).bound == pytest.approx(value, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("method", "multi_cut"), [("sddp", True), ("dasc", False)])
def test_their_table_has_tangents(method, multi_cut):
    model = dam(stages=2) if multi_cut else known.regulator()
    policy = ms.train(model, method, multi_cut=multi_cut)
    with pytest.warns(ms.ModelWarning, match="tangents"):
        cuts = policy.cuts().query("t == 0")
    states = pd.DataFrame({name: np.linspace(0, 3, 50) for name in cuts.columns[4:]})
    below = (cuts.intercept.to_numpy() + states.to_numpy() @ cuts[states.columns].T.values).max(1)
    assert (below <= policy.cost_to_go(0, states) + 1e-9).all()
    assert below == pytest.approx(policy.cost_to_go(0, states), rel=0.01)


def stock(stages, integer=False):
    """At most 1 is bought a stage, and the third stage needs 3."""
    model = ms.Model(stages)
    for stage in model.stages:
        x = stage.state("x", lower=0, upper=7, initial=0, integer=integer)
        bought = stage.variable("bought", lower=0, upper=1)
        stage.constrain(x.outgoing == x.incoming + bought - 3 * (stage.t == 2))
        stage.minimize((9 - stage.t) * bought)
    return model


def test_feasibility_cuts_go_along(tmp_path):
    policy = ms.train(stock(3))
    for source in (policy, policy.cuts()):
        assert ended(stock(1), source).bound == pytest.approx(24)
    with pytest.warns(ms.ModelWarning, match="feasibility cuts"):
        write_cuts(policy, tmp_path / "cuts.json")


def test_cuts_in_binary_digits_end_a_model():
    def batches(stages):
        model = ms.Model(stages)
        for stage in model.stages:
            x = stage.state("x", lower=0, upper=6, integer=True)
            if stage.t:
                lots = stage.variable("lots", lower=0, upper=2, integer=True)
                stage.constrain(x.incoming + 4 * lots >= 5)
                stage.minimize(10 * lots)
            else:
                stage.minimize(ms.abs(x.outgoing - 3) * 6)
        return model

    policy = ms.train(batches(2), "sddp")
    assert ended(batches(1), policy).bound == pytest.approx(10)
    with pytest.raises(ms.InputError, match="binary digits"):
        policy.cuts()


def test_regimes_are_matched_and_named_as_in_julia(tmp_path):
    def climate(stages):
        moves = [[[1]], [[0.5, 0.5]], [[0.9, 0.1], [0.2, 0.8]]]
        model = ms.Model(ms.Graph.markov(moves[:stages]))
        for stage in model.stages:
            x = stage.state("x", lower=0, upper=9, initial=2)
            stage.minimize(
                (1 + stage.t) * ms.maximum(x.outgoing - x.incoming + 5 * stage.regime, 0)
            )
        return model

    policy = ms.train(climate(3))
    write_cuts(policy, tmp_path / "cuts.json")
    nodes = json.loads((tmp_path / "cuts.json").read_text())
    assert [node["node"] for node in nodes] == ["(1, 1)", "(2, 1)", "(2, 2)"]
    whole = ms.train(climate(3), "extensive").objective
    for source in (policy, policy.cuts(), tmp_path / "cuts.json"):
        assert ended(climate(2), source).bound == pytest.approx(whole)
    with pytest.raises(ms.ModelError, match="regimes"):
        climate(1).end_with(policy, 1)
    nodes[2]["single_cuts"] = []
    (tmp_path / "cuts.json").write_text(json.dumps(nodes))
    with pytest.raises(ms.InputError, match="no cuts"):
        climate(2).end_with(tmp_path / "cuts.json")


def fixed_at(state):
    model = ms.Model(1)
    model.stages[0].state("x", 2, lower=state, upper=state)
    return model


def test_a_file_as_julia_writes_it(tmp_path):
    """Heights are at `state`, elements count from 1, and multi-cuts mix by the risk set."""
    slopes, state = {"x[1]": -2, "x[2]": -1}, {"x[1]": 4, "x[2]": 1}
    node = {
        "node": "3",
        "single_cuts": [{"intercept": 10, "coefficients": slopes, "state": state}],
        "multi_cuts": [
            {"realization": 1, "intercept": 4, "coefficients": {"x[1]": 0, "x[2]": 0}},
            {"realization": 2, "intercept": 0, "coefficients": {"x[1]": 0, "x[2]": 1}},
        ],
        "risk_set_cuts": [[0.25, 0.75], [0.5, 0.5]],
    }
    path = tmp_path / "cuts.json"
    path.write_text(json.dumps([node, {"node": "4", "single_cuts": [], "multi_cuts": []}]))
    assert ended(fixed_at([1, 2]), path).bound == pytest.approx(15)
    assert ended(fixed_at([9, 8]), path, t=2).bound == pytest.approx(7)
    for damage in ({"single_cuts": [{"coefficients": {}}]}, {"risk_set_cuts": []}, {"node": "a"}):
        path.write_text(json.dumps([node | damage]))
        with pytest.raises(ms.InputError, match=r"cuts\.json"):
            fixed_at(0).end_with(path)


@pytest.mark.parametrize(
    ("model", "source", "t", "message"),
    [
        (dam(), lambda policy: policy, None, "no cuts"),
        (dam(stages=1), lambda policy: policy.cuts(), 7, "stages from 0 to 2"),
        (dam(stages=1, name="w"), lambda policy: policy, None, "state 'v'"),
        (dam(stages=1), lambda policy: policy.cuts().assign(v="x"), None, "no number"),
        (dam(stages=1), lambda policy: pd.DataFrame({"v": [1]}), None, "intercept"),
        (dam(stages=1), lambda policy: 3, None, "takes a policy"),
        (dam(stages=ms.Graph.cyclic(2), discount=0.5), lambda policy: policy, 0, "infinite"),
    ],
)
def test_end_with_refuses_what_does_not_fit(model, source, t, message):
    with pytest.raises(ms.InputError, match=message):
        ended(model, source(ms.train(dam(), iterations=2)), t)
