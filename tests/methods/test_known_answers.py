from functools import partial

import pytest
from support import known

import msplan as ms
from msplan.model.risk import Ambiguity, CVaR, Entropic, WorstCase

FINITE = {
    "newsvendor": (known.newsvendor, -2),
    "small hydro": (known.small_hydro, -10),
    "reservoir": (known.reservoir, 8333.333333),
    "worst case": (partial(known.reservoir, risk=WorstCase()), 15000),
    "cvar": (partial(known.reservoir, risk=CVaR(tail=0.5)), 13333.333333),
    "mean-cvar": (partial(known.reservoir, risk=CVaR(tail=0.25, weight=0.5)), 12500),
    "entropic": (partial(known.reservoir, risk=Entropic(aversion=0.1)), 14986.70339),
    "ambiguity": (partial(known.reservoir, risk=Ambiguity(radius=0.5)), 13520.62073),
    "random prices": (partial(known.reservoir, outcomes=known.PRICES), 10625),
    "climate": (known.climate, 8072.916667),
    "farmer": (known.farmer, 108390),
    "budget": (known.budget, 25 / 3),
    "regulator": (known.regulator, 543 / 130),
    "exponential": (known.exponential, 3.43378083),
    "incomplete recourse": (known.incomplete_recourse, 36.4),
}
INTEGER = {
    "air conditioners": (known.air_conditioners, 62500),
    "two seats": (known.two_seats, 8),
    "knapsack": (known.knapsack, -59.333333),
}
INFINITE = {
    "geometric": (known.geometric, 20),
    "geometric cvar": (partial(known.geometric, CVaR(tail=0.1)), 20),
    "stationary hydro": (known.stationary_hydro, 119.166667),
}


@pytest.mark.parametrize("name", FINITE)
@pytest.mark.parametrize("method", ["sddp", "dasc"])
@pytest.mark.parametrize("multi_cut", [False, True])
def test_cuts_reach_the_value_and_prove_it(name, method, multi_cut):
    build, value = FINITE[name]
    policy = ms.train(build(), method, multi_cut=multi_cut)
    assert policy.status == "optimal"
    assert policy.bound == pytest.approx(value, rel=1e-6)
    assert policy.objective == pytest.approx(value, rel=1e-6)
    assert ms.simulate(policy, exact=True).risk_adjusted == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("name", sorted({*FINITE, *INTEGER} - {"ambiguity"}))
def test_the_extensive_form_reaches_the_value(name):
    build, value = (FINITE | INTEGER)[name]
    policy = ms.train(build(), "extensive")
    assert policy.objective == pytest.approx(value, rel=1e-6)
    assert policy.bound == pytest.approx(value, rel=1e-6)
    assert ms.simulate(policy, exact=True).risk_adjusted == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("name", INTEGER)
@pytest.mark.parametrize("cuts", ["auto", "lagrangian"])
def test_integer_cuts_close_the_gap(name, cuts):
    build, value = INTEGER[name]
    policy = ms.train(build(), integer_cuts=cuts)
    assert (policy.method, policy.status) == ("sddp", "optimal")
    assert policy.bound == pytest.approx(value, rel=1e-6)
    assert policy.objective == pytest.approx(value, rel=1e-6)


def test_cuts_from_the_relaxation_stop_short_and_say_so():
    plain = ms.train(known.knapsack(), integer_cuts="benders")
    assert plain.bound == pytest.approx(-61.96, abs=0.005)
    assert plain.status == "stalled"
    assert "not shown to be optimal" in plain.notes[0]


@pytest.mark.parametrize(("cuts", "bound"), [("benders", 0.5), ("strengthened", 1)])
def test_strengthening_sees_the_rounding(cuts, bound):
    model = ms.Model(2)
    first, second = model.stages
    first.state("x", lower=0, upper=1, integer=True)
    y = second.variable("y", integer=True)
    second.constrain(y >= second.state("x").incoming + 0.5)
    second.minimize(y)
    assert ms.train(model, integer_cuts=cuts).bound == pytest.approx(bound)


@pytest.mark.parametrize("name", INFINITE)
def test_infinite_horizons(name):
    build, value = INFINITE[name]
    policy = ms.train(build())
    assert policy.bound == pytest.approx(value, rel=1e-6)
    low, high = ms.simulate(policy, 100).interval
    assert low - 1e-6 * value <= value <= high + 1e-6 * value
