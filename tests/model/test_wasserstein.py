import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import msplan as ms


@given(st.integers(0, 10**6), st.sampled_from([0, 0.05, 0.4, 1.5, 50]))
def test_the_weights_solve_the_transport_program(seed, radius):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 9)
    values, chances = rng.integers(0, 4, (count, 2)), rng.dirichlet(np.ones(count))
    costs = rng.normal(size=count).round(1) * 10.0 ** rng.integers(-2, 4)
    distance = np.linalg.norm(values[:, None] - values, axis=2)
    rows = np.kron(np.eye(count), np.ones(count))
    best = -linprog(-np.tile(costs, count), [distance.ravel()], [radius], rows, chances).fun
    weights, offset = ms.risk.Wasserstein(radius=radius).weigh(chances, costs, values)
    assert (weights @ costs + offset, weights.sum()) == pytest.approx((best, 1), abs=1e-9)
    assert weights.min() >= 0


def test_each_stage_moves_its_mean_demand_by_the_radius(tmp_path):
    model = ms.Model(3, risk=ms.risk.Wasserstein(radius=0.5))
    for stage in model.stages[1:]:
        stage.minimize(stage.variable("bought", lower=stage.random("demand", [9, 1, 5])) * 1e4)
    ms.train(model, out=tmp_path)
    policy = ms.load(tmp_path)
    assert (policy.bound, ms.simulate(policy, exact=True).risk_adjusted) == pytest.approx(
        (11e4, 11e4)
    )


def branching(write, data=None):
    graph = ms.Graph.markov([[[1]], [[0.5, 0.5]]], data)
    model = ms.Model(graph, risk=ms.risk.Wasserstein(radius=1))
    for stage in model.stages[1:]:
        stage.minimize(write(stage))
    return ms.train(model).bound


def test_nodes_are_placed_by_their_randoms_or_else_their_data():
    assert branching(lambda s: s.random("w", [10 * s.regime])) == pytest.approx(6)
    assert branching(lambda s: 2 * s.data, [[0], [0, 10]]) == pytest.approx(12)
    # The outcomes do not tell these nodes apart, so their probabilities stay.
    assert branching(lambda s: s.random("w", [0, 10]) + 100 * s.regime) == pytest.approx(56)
    with pytest.raises(ms.ModelError, match="no randoms, and no numbers"):
        branching(lambda s: s.regime)
