"""Each safeguard on a model that goes wrong without it. The data is made up."""

import numpy as np
import pytest
from support import known

import msplan as ms
from msplan.core.subproblem import Subproblem
from msplan.methods.sddp import initialisation
from msplan.methods.sddp.safeguards import default_safeguards


@pytest.fixture
def leave_out(monkeypatch):
    def without(name):
        def others(setup):
            every = default_safeguards(setup)
            assert name in [type(one).__name__ for one in every]
            return [one for one in every if type(one).__name__ != name]

        monkeypatch.setattr(initialisation, "default_safeguards", others)

    return without


def unbounded_at_first():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x").outgoing)
    x = second.state("x").incoming
    second.minimize(ms.maximum(-3 * x, -0.5 * x - 2500))
    return model


def test_exploration(leave_out):
    assert ms.train(unbounded_at_first()).bound == pytest.approx(-2000)
    leave_out("Exploration")
    with pytest.raises(ms.UnboundedError):
        ms.train(unbounded_at_first())


def test_revisits(leave_out):
    model = ms.Model(4)
    for stage in model.stages:
        flood = stage.state("flood", initial=0, lower=0)
        stage.constrain(flood.outgoing == stage.random("rain", [1, 10], [0.9999, 0.0001]))
        stage.minimize(1 + 1e4 * ms.maximum(flood.incoming - 5, 0))
    assert ms.train(model).bound == pytest.approx(4 + 3 * 5)
    leave_out("Revisits")
    assert ms.train(model).bound == pytest.approx(4)


def test_cycle_cuts(leave_out):
    model = ms.Model(ms.Graph.cyclic(4), discount=0.99)
    for stage in model.stages:
        stored = stage.state("stored", lower=0, upper=100, initial=50)
        hydro, fuel = stage.variable("hydro", lower=0), stage.variable("fuel", lower=0)
        inflow = stage.random("inflow", np.array([5, 15, 25]) * (1 + stage.t % 2))
        stage.constrain([stored.outgoing <= stored.incoming + inflow - hydro, hydro + fuel == 30])
        stage.minimize((1 + stage.t) * (fuel + 3 * ms.maximum(fuel - 10, 0)))

    def early_bound():
        return np.mean([ms.train(model, iterations=2, seed=seed).bound for seed in range(4)])

    guarded = early_bound()
    leave_out("CycleCuts")
    assert early_bound() < 0.8 * guarded


def test_cut_sharing_whichever_arcs_are_absent(leave_out):
    model, optimum = known.price_battery(hours=24, nodes=10)
    assert ms.train(model, iterations=45).bound == pytest.approx(optimum, rel=1e-3)
    leave_out("CutSharing")
    assert ms.train(model, iterations=45).bound > 1.5 * optimum


def test_convexity_probe(leave_out):
    model = ms.Model(2)
    first, second = model.stages
    first.constrain(first.state("x", lower=0, upper=6).outgoing == 1.5)
    second.minimize(ms.sin(second.state("x").incoming))
    with pytest.raises(ms.InputError, match="the stages are convex does not hold"):
        ms.train(model, "sddp", assume_convex=True, iterations=10)
    leave_out("ConvexityProbe")
    policy = ms.train(model, "sddp", assume_convex=True, iterations=10)
    assert policy.cost_to_go(0, {"x": 4}) > np.sin(4) + 1


def test_users_bound_check(leave_out):
    model = ms.Model(12, bound=0)
    for stage in model.stages:
        stage.minimize(stage.random("gain", [-1, -2, -3, -4]))
    with pytest.raises(ms.InputError, match="broke the bound"):
        ms.train(model, iterations=2)
    leave_out("UsersBoundCheck")
    assert ms.train(model, iterations=2).bound == pytest.approx(-30)


def test_a_state_that_misses_by_rounding_is_moved_to_a_feasible_one(monkeypatch):
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", lower=0, upper=50).outgoing)
    second.constrain(second.state("x").incoming >= second.random("need", [10, 20]))
    policy = ms.train(model)
    policy.decide(1, {"x": 20 - 2e-7}, {"need": 20})
    with pytest.raises(ms.InfeasibleError):
        policy.decide(1, {"x": 20 - 2e-4}, {"need": 20})
    monkeypatch.setattr(Subproblem, "_snap_to_feasible", lambda *arguments: None)
    with pytest.raises(ms.InfeasibleError):
        policy.decide(1, {"x": 20 - 2e-7}, {"need": 20})


@pytest.mark.parametrize("method", ["sddp", "dasc"])
def test_the_textbook_method_has_no_safeguard(method):
    with pytest.raises(ms.UnboundedError):
        ms.train(unbounded_at_first(), method, textbook=True)


def test_the_textbook_method_adds_one_cut_a_stage_in_each_iteration():
    policy = ms.train(known.reservoir(), iterations=40, textbook=True)
    assert policy.details["cuts"] == 40 * 2
    assert policy.bound == pytest.approx(8333.333333)
    # Nothing bounds the farmer's sales, so his run starts from a cut.
    assert ms.train(known.farmer(), iterations=7, textbook=True).details["cuts"] == 1 + 7


def test_textbook_dasc_has_the_papers_scalar_curvature():
    model = known.regulator()
    textbook, scalar, matrix = (
        ms.train(model, "dasc", iterations=1, **options).bound
        for options in ({"textbook": True}, {"curvature": "scalar"}, {})
    )
    assert textbook == pytest.approx(scalar) != pytest.approx(matrix)
    assert ms.train(model, "dasc", textbook=True).bound == pytest.approx(543 / 130)


@pytest.mark.parametrize("seed", [0, 1])
def test_no_cut_is_shared_from_a_state_at_which_a_child_is_not_convex(seed):
    model = ms.Model(ms.Graph.markov([[[0.5, 0.5]], [[0.5, 0.5, 0], [0, 0.5, 0.5]]]))
    for stage in model.stages:
        if stage.t == 0:
            low, high = [(-2, -1), (0, 2)][stage.regime]
            stage.minimize(stage.state("k", lower=low, upper=high, initial=0).outgoing)
        else:
            k, y = stage.state("k").incoming, stage.variable("y", lower=0, upper=1)
            stage.minimize(y + (k**3 + 100 if stage.regime == 2 else 0.1 * k))
    assert ms.train(model, "sddp", iterations=6, seed=seed).bound == pytest.approx(23.9)


def test_domain_boundary(leave_out):
    model = ms.Model(2)
    save, spend = model.stages
    save.maximize(-save.state("x", lower=0).outgoing)
    spend.maximize(2 * ms.log(spend.state("x").incoming))
    assert ms.train(model, solver="ipopt").bound == pytest.approx(2 * np.log(2) - 2)
    leave_out("DomainBoundary")
    with pytest.raises(ms.SolverError):
        ms.train(model, solver="ipopt")
