"""Beliefs on a hidden Markov chain."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support.observed_trees import Store, assert_solves
from support.reports import words

import msplan as ms
from msplan.cli.app import run

STAY = [[0.9, 0.1], [0.2, 0.8]]
CHANCES = np.array([[0.8, 0.2], [0.3, 0.7]])


def shop(matrices=([[0.5, 0.5]], STAY, STAY), demand=None, back_to=None, change=None, **settings):
    graph = ms.Graph.markov(matrices, hidden=True, back_to=back_to)
    model = ms.Model(graph, **settings)
    for stage in model.stages:
        stock = stage.state("stock", lower=0, upper=20, initial=0)
        order, sold = stage.variable("order", lower=0), stage.variable("sold", lower=0)
        wanted = demand(stage) if demand else stage.random("demand", [2, 8], CHANCES[stage.regime])
        stage.constrain([sold <= wanted, sold <= stock.incoming, stock.outgoing == order])
        stage.maximize(2 * sold - order + (change(stage, order) if change else 0))
    return model


def blind_value(belief, stages, discount=1.0):
    """Nothing is kept, so each order is a newsvendor's: 2 units, or 8 if those are likelier."""
    if stages == 1:
        return 0.0
    joint = (belief @ STAY)[:, None] * CHANCES
    later = sum(p.sum() * blind_value(p / p.sum(), stages - 1, discount) for p in joint.T)
    return (
        discount * later
        + max(4 * discount - 2, 0)
        + 6 * max(2 * discount * joint[:, 1].sum() - 1, 0)
    )


def from_the_start(prior, stages, discount=1.0):
    joint = np.array(prior)[:, None] * CHANCES
    return sum(p.sum() * blind_value(p / p.sum(), stages, discount) for p in joint.T)


@pytest.fixture(scope="module")
def policy():
    return ms.train(shop())


def test_the_value_is_that_of_bayes_rule(policy):
    assert (policy.bound, policy.objective) == pytest.approx((from_the_start([0.5, 0.5], 3),) * 2)
    assert ms.check(shop()).warnings == []


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(2, 3), st.booleans())
def test_random_stores_match_their_trees(seed, regimes, has_slack):
    assert_solves(
        Store(seed, kind="none", regimes=regimes, hidden=True, has_slack=has_slack, stages=3)
    )


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 3), st.booleans())
def test_many_random_stores_match_their_trees(seed, regimes, has_slack):
    assert_solves(Store(seed, kind="none", regimes=regimes, hidden=True, has_slack=has_slack))


def test_decisions_and_tables_show_the_belief(policy, tmp_path):
    policy.save(tmp_path)
    policy = ms.load(tmp_path)
    first = policy.decide(0, outcome={"demand": 8})
    second = policy.decide(1, first, {"demand": 2})
    joint = (np.array([2, 7]) / 9 @ STAY) * CHANCES[:, 0]
    assert first["belief"] == pytest.approx([2 / 9, 7 / 9]) and first["order"] == pytest.approx(8)
    assert second["belief"] == pytest.approx(joint / joint.sum())
    table = ms.simulate(policy, scenarios=pd.DataFrame({"demand": [8, 2, 2]})).table
    assert table.query("name == 'belief' and t == 1").value.tolist() == pytest.approx(
        second["belief"]
    )
    later = ms.simulate(policy, exact=True, start=1, state={"stock": 0, "belief": first["belief"]})
    assert later.mean == pytest.approx(from_the_start(first["belief"] @ STAY, 2))
    assert "cost_to_go" in ms.figures(policy)
    with pytest.raises(ms.InputError, match="which sum to 1"):
        policy.decide(1, {"stock": 0, "belief": [0.7, 0.7]}, {"demand": 2})


def test_a_run_resumes_on_several_forward_paths(tmp_path):
    ms.train(shop(), iterations=1, out=tmp_path)
    resumed = ms.train(shop(), out=tmp_path, resume=True, forward_paths=2)
    assert resumed.bound == pytest.approx(from_the_start([0.5, 0.5], 3))


@pytest.mark.parametrize("back_to", [0, 1])
def test_an_endless_chain_that_starts_in_a_known_regime(back_to):
    matrices = [[[1, 0]], STAY, STAY][: 2 + back_to]
    policy = ms.train(shop(matrices, back_to=back_to, discount=0.6), iterations=25)
    assert -1e-9 < policy.bound - from_the_start([1, 0], 11, 0.6) < 0.02


def test_sampled_randoms_are_judged_by_their_densities():
    laws = stats.gamma(4), stats.gamma(7)
    model = shop(demand=lambda stage: stage.random("demand", laws[stage.regime], samples=40))
    policy = ms.train(model, iterations=3)
    densities = np.array([law.pdf(5.0) for law in laws])
    assert policy.decide(0, outcome={"demand": 5})["belief"] == pytest.approx(
        densities / densities.sum()
    )
    beliefs = policy.first_stage["belief"][:, 0]
    assert ((beliefs > 0.2) & (beliefs < 0.8)).mean() > 0.3  # The sample gives no regime away.


@pytest.mark.parametrize("law", [stats.poisson, lambda mean: stats.binom(20, mean / 20)])
def test_discrete_laws_have_likelihoods_too(law):
    model = shop(demand=lambda stage: stage.random("demand", law(3 + 4 * stage.regime), samples=4))
    masses = np.array([law(3).pmf(15), law(7).pmf(15)])
    belief = ms.train(model, iterations=1).decide(0, outcome={"demand": 15})["belief"]
    assert belief == pytest.approx(masses / masses.sum())


def test_outcomes_that_tell_the_regime_get_a_warning():
    model = shop(demand=lambda stage: stage.random("demand", [1 + stage.regime, 5 + stage.regime]))
    with pytest.warns(ms.ModelWarning, match="tells the regime for certain"):
        ms.check(model)


def test_so_does_history_that_is_scaled_for_one_regime():
    model = shop(demand=lambda s: s.random("demand", np.arange(10, 30) * (1 + s.regime / 2)))
    with pytest.warns(ms.ModelWarning, match="such as 16, lie between those of another"):
        ms.check(model)
    shifted = shop(demand=lambda s: s.random("demand", np.arange(10, 30) + 8 * s.regime))
    assert ms.check(shifted).warnings == []


def test_a_model_without_the_hidden_regimes_is_refused_with_a_remedy(policy):
    plain = ms.Model(3)
    for stage in plain.stages:
        stage.maximize(stage.state("stock", lower=0, upper=20, initial=0).outgoing)
    with pytest.raises(ms.InputError, match=r"Only the policy has hidden.*table of scenarios"):
        ms.simulate(policy, model=plain)


def test_the_report_and_the_command_name_no_regime_as_known(policy, tmp_path, capsys):
    said = words(ms.write_report(policy, tmp_path / "report.html"))
    assert "Belief in each hidden regime" in said and "never sees the regime" in said
    policy.save(tmp_path / "run")
    run(["decide", str(tmp_path / "run"), "--outcome", "demand=8"])
    assert "Decisions in stage 0\n" in capsys.readouterr().out


def drawn(stage):
    return stage.random("demand", lambda rng, count: rng.random(count) + stage.regime)


@pytest.mark.parametrize(
    ("settings", "options", "told"),
    [
        ({"change": lambda s, order: s.regime * order / 9}, {}, "differ in their objective"),
        ({"change": lambda s, order: -(order ** (2 + s.regime))}, {}, "nonlinear terms"),
        ({"change": lambda s, _: s.variable("n", upper=1, integer=True)}, {}, "integer variables"),
        ({"demand": drawn}, {}, "needs the density of 'demand'"),
        ({"risk": ms.risk.CVaR(tail=0.5)}, {}, "together with a risk measure"),
        ({}, {"method": "extensive"}, "does not handle hidden regimes"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(settings, options, told):
    with pytest.raises(ms.ModelError, match=told):
        ms.train(shop(**settings), **options)


def test_nothing_else_gives_the_regime_away(policy, tmp_path):
    for call in (
        lambda: ms.simulate(policy, regime=1),
        lambda: ms.information(policy),
        lambda: ms.write_model(shop(), tmp_path / "model.sof.json"),
        lambda: ms.write_model(shop(), tmp_path / "model.mps"),
    ):
        with pytest.raises(ms.InputError, match="hidden"):
            call()
    told = ms.simulate(lambda t, state, outcome, regime: {"order": 2}, 5, model=shop())
    assert "told the hidden regime" in told.notes[0]


def test_feasibility_that_depends_on_the_belief_is_refused():
    def demand(stage):
        wanted = stage.random("demand", [2, 8], [[1, 0], [0.5, 0.5]][stage.regime])
        stage.constrain(
            stage.variable("served", upper=stage._draft.states["stock"].incoming)
            >= wanted * (stage.t > 0)
        )
        return wanted

    with pytest.raises(ms.ModelError, match="feasible depends on the belief"):
        ms.train(shop([[[0.5, 0.5]], np.eye(2)], demand))
