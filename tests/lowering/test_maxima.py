"""Maxima that are used against their curvature, solved to the global optimum by binaries."""

import itertools

import numpy as np
import pandas as pd
import pytest

import msplan as ms


def kinks(flow):
    return ms.maximum(0.4 * flow, ms.minimum(4 + 1.4 * (flow - 10), 18 + 0.6 * (flow - 20)))


def turbine(curve=kinks, most=30, graph=3):
    model = ms.Model(graph)
    for stage in model.stages:
        volume = stage.state("volume", lower=0, upper=40, initial=17)
        flow = stage.variable("flow", lower=0, upper=most)
        stage.constrain(volume.outgoing <= volume.incoming + stage.random("rain", [0, 12]) - flow)
        stage.maximize([3, 5, 4][stage.t] * curve(flow))
    return model


def test_an_s_shaped_curve_of_maxima_is_solved_exactly_and_its_policy_earns_that():
    policy = ms.train(turbine())
    assert (policy.status, policy.bound) == ("optimal", pytest.approx(132.7))
    assert policy.objective == pytest.approx(132.7)
    paths = enumerate(itertools.product([0, 12], repeat=3))
    rows = [(number, t, rain) for number, path in paths for t, rain in enumerate(path)]
    every_path = pd.DataFrame(rows, columns=["scenario", "stage", "rain"])
    assert ms.simulate(policy, scenarios=every_path).mean == pytest.approx(132.7)


def test_a_maximum_in_an_equality_is_held_from_both_sides():
    model = ms.Model(3)
    for stage in model.stages:
        x, y = stage.variable("x", 2, lower=-1, upper=3), stage.variable("y", 2)
        stage.constrain(y == abs(x - stage.random("centre", [0.0, 2.5])))
        stage.minimize(y[0] - y[1])
    with pytest.warns(ms.ModelWarning, match="equality with a maximum"):
        assert ms.train(model).objective == pytest.approx(-3 * (3 + 3.5) / 2)


@pytest.mark.parametrize(
    "model", [turbine(most=None), turbine(lambda flow: kinks(flow) + np.sin(flow))]
)
def test_with_no_range_or_with_other_curves_the_answer_is_called_local(model):
    assert ms.train(model).status == "local"


def test_a_node_that_no_path_reaches_does_not_make_the_answer_local():
    graph = ms.Graph.markov([[[1, 0]], [[0.5, 0.5]] * 2, [[1, 0]] * 2])
    policy = ms.train(turbine(graph=graph))
    assert (policy.status, policy.bound) == ("optimal", pytest.approx(132.7))


def test_states_and_outcomes_beyond_those_of_training_are_decided_rightly():
    model = ms.Model(3)
    for stage in model.stages:
        level, pay = stage.state("level", lower=0, upper=40, initial=2), stage.variable("pay")
        stage.constrain(level.outgoing == level.incoming)
        stage.constrain(pay <= abs(level.incoming + stage.random("shift", [0, 1]) - 3))
        stage.maximize(pay)
    policy = ms.train(model)
    assert policy.decide(0, {"level": 30}, {"shift": 0})["pay"] == pytest.approx(27)
    path = pd.DataFrame({"scenario": 0, "stage": [0, 1, 2], "shift": 20})
    assert ms.simulate(policy, scenarios=path).mean == pytest.approx(57)
