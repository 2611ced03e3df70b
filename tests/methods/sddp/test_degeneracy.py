"""An optimal policy is optimal however its solves happen to break ties."""

import numpy as np
import pytest

import msplan as ms


@pytest.mark.parametrize("limits", [{}, {"iterations": 80}])
@pytest.mark.parametrize("seed", range(80, 90))
def test_deciding_one_step_at_a_time_costs_the_bound(seed, limits):
    rng, model = np.random.default_rng(seed), ms.Model(3)
    inflows, prices = rng.integers(0, 5, (3, 2, 2)), rng.integers(1, 9, 3)
    for stage in model.stages:
        stored = stage.state("stored", 2, lower=0, upper=8, initial=5)
        hydro, fuel = stage.variable("hydro", 2, lower=0, upper=4), stage.variable("fuel", lower=0)
        inflow = stage.random("inflow", inflows[stage.t])
        stage.constrain(stored.outgoing <= stored.incoming + inflow - hydro)
        stage.constrain(hydro.sum() + fuel == 6)
        stage.minimize(prices[stage.t] * fuel)
    policy = ms.train(model, **limits)

    def cost_from(t, stored):
        if t == 3:
            return 0
        steps = [policy.decide(t, {"stored": stored}, {"inflow": one}) for one in inflows[t]]
        return np.mean([prices[t] * s["fuel"] + cost_from(t + 1, s["stored"]) for s in steps])

    assert cost_from(0, [5, 5]) == pytest.approx(policy.bound, abs=1e-7)
