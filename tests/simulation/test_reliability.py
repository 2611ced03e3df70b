"""The reliability that training and simulation report is the design's own."""

import numpy as np
import pytest

import msplan as ms

pytestmark = pytest.mark.filterwarnings("ignore::msplan.ModelWarning")


def fixed_design(size, graph=2):
    model = ms.Model(graph)
    first, *rest = model.stages
    first.minimize(first.state("size", lower=size, upper=size).outgoing)
    return model, [(stage, stage.state("size").incoming) for stage in rest]


def reported(model):
    policy = ms.train(model)
    simulated = ms.simulate(policy, exact=True).reliability["ok"]
    assert policy.details["probability"]["ok"] == simulated.probability
    return simulated


def test_a_huge_miss_excuses_no_other():
    model, [(stage, size)] = fixed_design(1)
    load = stage.random("load", [0, 2, 3, 90])
    stage.chance(ms.exp(load - size) <= 1, probability=0.7, name="ok")
    assert reported(model).probability == 0.25


def test_a_row_in_large_units_excuses_no_other():
    model, [(stage, size)] = fixed_design(1)
    load = stage.random("load", [0.5, 0.9, 1.1, 1.2])
    rows = ms.stack([1e9 * (load - 2 * size), 1e-6 * (load - size)])
    stage.chance(rows <= 0, probability=0.9, name="ok")
    assert reported(model).probability == 0.5


def test_a_miss_by_rounding_holds():
    model, [(stage, size)] = fixed_design(0.3)
    stage.chance(size >= stage.random("load", [0.1 + 0.2, 0.31]), probability=0.5, name="ok")
    assert reported(model).probability == 0.5


def regimes(targets):
    model, later = fixed_design(5, ms.Graph.markov([[[1.0]], [[0.9, 0.1]]]))
    for stage, size in later:
        load = stage.random("load", np.arange(10) * [0.1, 1][stage.regime])
        stage.chance(size >= load, probability=targets[stage.regime], name="ok")
    return model


def test_a_rare_regimes_miss_is_not_averaged_away():
    found = reported(regimes([0.9, 0.9]))
    assert found.probability == 0.6 and "(regime 1)" in found.shortfall


def test_each_regime_is_held_to_its_own_target():
    found = reported(regimes([0.99, 0.6]))
    assert (found.probability, found.target, found.shortfall) == (0.6, 0.6, None)
