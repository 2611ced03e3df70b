"""Maxima that are used against their curvature, solved to the global optimum by binaries."""

import itertools

import numpy as np
import pandas as pd
import pytest

import msplan as ms


def kinks(flow):
    return ms.maximum(0.4 * flow, ms.minimum(4 + 1.4 * (flow - 10), 18 + 0.6 * (flow - 20)))


def turbine(curve=kinks, most=30):
    model = ms.Model(3)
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
