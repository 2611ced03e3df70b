from copy import deepcopy

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from support import known
from support.random_models import RandomModel
from support.reservoirs import PricedReservoir, dam

import msplan as ms


def counts(policy):
    return policy.details["kept_cuts"], policy.details["guiding_cuts"]


def test_a_new_initial_state_keeps_every_cut(tmp_path):
    old = ms.train(dam(), out=tmp_path)
    for source in (old, tmp_path):
        new = ms.train(dam(90), warm_start=source)
        assert new.bound == pytest.approx(259.259259, abs=1e-6)
        assert counts(new) == (old.details["cuts"], 0)
    assert ms.train(dam(), warm_start=old, iterations=1).bound == pytest.approx(1987.037037)


def test_a_shift_keeps_the_later_cuts():
    old = ms.train(dam())
    new = ms.train(dam(50, 3, start=1), warm_start=old, shift=1)
    assert counts(new) == (len(old.cuts().query("t > 0 and v != 0")), 0)
    assert new.bound == pytest.approx(ms.train(dam(50, 3, start=1), "extensive").objective)


@pytest.mark.filterwarnings("ignore:The risk measure does not weigh")
@pytest.mark.parametrize(
    "changed",
    [
        lambda: dam(stages=3),
        lambda: dam(start=1),
        lambda: dam(risk=ms.risk.CVaR(tail=0.5)),
    ],
)
def test_cuts_for_another_future_only_guide(changed):
    old = ms.train(dam())
    new = ms.train(changed(), warm_start=old)
    assert counts(new)[0] == 0 < counts(new)[1]
    assert new.bound == pytest.approx(ms.train(changed(), "extensive").objective)


def test_another_discount_keeps_only_the_cuts_that_hold_none():
    old = ms.train(dam())
    new = ms.train(dam(discount=0.5), warm_start=old)
    assert counts(new)[0] == len(old.cuts().query("t == t.max() and v != 0"))
    assert new.bound == pytest.approx(ms.train(dam(discount=0.5), "extensive").objective)


def test_a_longer_horizon_moves_the_cuts_by_what_it_may_add():
    def selling(stages):
        model = ms.Model(stages, discount=0.9)
        for stage in model.stages:
            x = stage.state("x", lower=0, upper=9, initial=9)
            sold = stage.variable("sold", lower=0, upper=4)
            stage.constrain(x.outgoing == x.incoming - sold)
            stage.maximize([1, 2, 3, 50][stage.t] * sold)
        return model

    new = ms.train(selling(4), warm_start=ms.train(selling(3)))
    assert counts(new)[0] > 0
    assert new.log.bound.min() == pytest.approx(0.9 * 2 + 0.81 * 12 + 0.729 * 200)


def test_cuts_hold_only_over_the_states_that_they_were_proven_for():
    def lots(most):
        model = ms.Model(2)
        first, second = model.stages
        first.minimize(0.1 * first.state("x", lower=0, upper=most).outgoing)
        y = second.variable("y", lower=0, upper=1, integer=True)
        second.constrain(second.state("x").incoming + 10 * y >= 2)
        second.minimize(10 * y)
        return model

    old = ms.train(lots(1), "sddp", integer_cuts="lagrangian")
    assert old.bound == pytest.approx(10)
    new = ms.train(lots(2), "sddp", warm_start=old, iterations=10)
    assert new.log.bound.max() <= 0.2 + 1e-9


def test_guided_cuts_are_worth_many_paths():
    reservoir = PricedReservoir(30, 2)
    old = ms.train(reservoir.model(), iterations=150)
    reservoir.prices = 1.1 * reservoir.prices
    warm = ms.train(reservoir.model(), warm_start=old, iterations=1)
    assert counts(warm)[0] == 0
    assert warm.bound < ms.train(reservoir.model(), iterations=10).bound


def test_an_infinite_horizon_shifts_round_its_cycle():
    def cycle(initial, start, **settings):
        return dam(initial, ms.Graph.cyclic(4), start=start, **{"discount": 0.5} | settings)

    old = ms.train(cycle(30, 0), iterations=30)
    for change, is_kept in (({}, True), ({"discount": 0.4}, False)):
        new = ms.train(cycle(80, 1, **change), warm_start=old, shift=5, gap=1e-3)
        assert counts(new)[not is_kept] == old.details["cuts"]
        cold = ms.train(cycle(80, 1, **change), gap=1e-3)
        assert new.bound == pytest.approx(cold.bound, rel=2e-3)


def changed(spec, rng, change):
    """Another model, and the shift. Stages are cut from the front of, or added to, `spec`'s."""
    new, shift = deepcopy(spec), 0
    new.initial = rng.uniform(-1, 1, spec.states)
    t = rng.integers(len(new.nodes))
    if change in ("roll", "extend"):
        new.nodes.append(deepcopy(spec.nodes[t]))
        new.transitions.append(rng.dirichlet(np.ones(len(spec.nodes[t])), len(spec.nodes[-1])))
    if change in ("roll", "shift"):
        new.nodes, new.transitions, shift = new.nodes[1:], new.transitions[1:], 1
    if change == "shorten":
        new.nodes, new.transitions = new.nodes[:-1], new.transitions[:-1]
    outcomes, chances = new.nodes[-1 if t else 0][-1]
    if change == "data":
        part = rng.choice(["drift", "shift", "price"])
        setattr(outcomes[0], part, getattr(outcomes[0], part) * rng.normal())
    if change == "chances":
        chances[:] = rng.dirichlet(np.ones(len(chances)))
        new.transitions[t] = new.transitions[t][:, ::-1]
    if change == "risk":
        new.weight, new.tail = (0, 1) if spec.weight else (0.5, 0.5)
    if change == "slack":
        new.slack = not spec.slack
    return new, shift


CHANGES = ["start", "shift", "roll", "extend", "shorten", "data", "chances", "risk", "slack"]


@pytest.mark.filterwarnings("ignore:The risk measure does not weigh")
@pytest.mark.parametrize("change", CHANGES)
@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 2**31))
def test_the_bound_never_passes_the_new_optimum_and_meets_it(change, seed):
    rng = np.random.default_rng([seed, CHANGES.index(change)])
    quadratic, markov, risky, multi_cut, no_slack = rng.random(5) < [0.25, 0.5, 0.4, 0.3, 0.3]
    spec = RandomModel(
        int(rng.integers(2**31)),
        quadratic=bool(quadratic),
        markov=markov,
        risky=risky and not quadratic,
        slack=not no_slack,
    )
    new, shift = changed(spec, rng, change)
    value = new.value()
    assume(value is not None and spec.value() is not None)
    options = {"method": "dasc" if quadratic else "sddp", "multi_cut": bool(multi_cut)}
    old = ms.train(spec.model(), **options)
    policy = ms.train(new.model(), warm_start=old, shift=shift, **options)
    slack = 1e-6 * max(abs(value), 1)
    assert (new.sign * policy.log.bound <= new.sign * value + slack).all()
    assert policy.bound == pytest.approx(value, abs=slack)


def test_a_changed_model_is_not_resumed_but_pointed_to_a_warm_start(tmp_path):
    ms.train(dam(), out=tmp_path, iterations=1)
    with pytest.raises(ms.InputError, match=r"was 30 and is now 90.*--from"):
        ms.train(dam(90), out=tmp_path, resume=True)


def test_what_cannot_start_warm_is_refused():
    old = ms.train(dam(), iterations=1)
    for model, arguments, message in [
        (dam(), {"shift": 1}, "--from"),
        (dam(), {"warm_start": old, "shift": 4}, "last stage is 3"),
        (dam(), {"warm_start": old, "shift": -1}, "shift"),
        (dam(), {"warm_start": old.cuts()}, "a policy or a run"),
        (dam(), {"warm_start": old, "method": "extensive"}, "no warm start"),
        (dam(), {"warm_start": ms.train(dam(), "extensive")}, "no cuts"),
        (known.reservoir(), {"warm_start": old}, "matched by name"),
    ]:
        with pytest.raises(ms.InputError, match=message):
            ms.train(model, **arguments)
