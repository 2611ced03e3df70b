import warnings

import pytest

import msplan as ms

CVAR = ms.risk.CVaR(tail=0.5)


def stock(stages=3, *, random=(1, 2), carried=(0, 1, 2), read=True, initial=(4, 4, 4), **settings):
    model = ms.Model(stages, **settings)
    for stage in model.stages:
        level = stage.state("level", lower=0, upper=9, initial=initial[stage.t])
        bought = stage.variable("bought", lower=0)
        demand = stage.random("demand", [1, 3]) if stage.t in random else 2
        supply = bought + (level.incoming if read else 0)
        stage.constrain(supply - demand >= (level.outgoing if stage.t in carried else 0))
        stage.minimize(bought)
    return model


def with_risk_at(t, model):
    model.stages[t].risk = CVAR
    return model


def warnings_of(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ms.train(model, iterations=1)
    return [str(one.message) for one in caught if one.category is ms.ModelWarning]


@pytest.mark.parametrize(
    ("message", "model"),
    [
        ("plain mean", stock(random=(0, 1, 2), risk=CVAR)),
        ("plain mean", stock(1, random=(0,), risk=CVAR)),
        ("measure of stage 2 has no effect", with_risk_at(2, stock())),
        ("measure of stage 0 has no effect", with_risk_at(0, stock(random=(2,)))),
        ("discount has no effect", stock(1, discount=0.9)),
        ("'level' is not carried on", stock(carried=(0,))),
        ("no later stage reads", stock(read=False)),
        ("initial= that is ignored", stock(initial=(4, 7, 4))),
    ],
)
def test_train_and_check_warn_once_of_input_with_no_effect(message, model):
    (warning,) = warnings_of(model)
    assert message in warning
    assert ms.check(model).warnings == [warning]


@pytest.mark.parametrize(
    "model",
    [
        stock(risk=CVAR, discount=0.9),
        stock(random=(2,), risk=CVAR),
        stock(random=(0, 1, 2)),
        stock(carried=(0, 1)),
        stock(initial=(4, 0, None)),
    ],
)
def test_input_that_has_an_effect_gets_no_warning(model):
    assert warnings_of(model) == []


def test_a_state_may_begin_as_a_free_decision_in_any_stage():
    model = stock()
    model.stages[1].state("promise", lower=0, upper=1)
    last = model.stages[2]
    last.constrain(last.state("promise").incoming >= 0.5)
    assert warnings_of(model) == []
