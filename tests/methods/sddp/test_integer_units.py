"""Bounds with integers do not depend on the units of money and volume."""

import numpy as np
import pytest

import msplan as ms

pytestmark = pytest.mark.filterwarnings("ignore:Poor scaling")


def commitment(seed, volume=1.0, price=1.0):
    """Two made-up reservoirs, and a generator that is on or off."""
    rng, model = np.random.default_rng(seed), ms.Model(3)
    for stage in model.stages:
        stored = stage.state("stored", 2, lower=0, upper=8 * volume, initial=3 * volume)
        hydro = stage.variable("hydro", 2, lower=0, upper=5 * volume)
        thermal, sold = stage.variable("thermal", lower=0), stage.variable("sold", lower=0)
        on = stage.variable("on", lower=0, upper=1, integer=True)
        drawn = stage.random("inflows and load", rng.uniform(0, [3, 3, 9], (3, 3)) * volume)
        stage.constrain(stored.outgoing <= stored.incoming + drawn[:2] - hydro)
        stage.constrain(rng.uniform(0.6, 1, 2) @ hydro + thermal - sold == drawn[2])
        stage.constrain([thermal <= 9 * volume * on, thermal >= volume * on, sold <= 2 * volume])
        fuel, sale = rng.uniform([3, 0], [9, 3])
        stage.minimize(price * (fuel * thermal - sale * sold + 3 * volume * on))
    return model


@pytest.mark.parametrize("seed", [0, 1, 6])
@pytest.mark.parametrize(("volume", "price"), [(1, 1e6), (1e5, 100), (1e3, 1e6)])
def test_the_bound_is_valid_in_large_units(seed, volume, price):
    least = ms.train(commitment(seed), "extensive").objective
    large = commitment(seed, volume, price)
    assert ms.train(large, "extensive").bound / volume / price == pytest.approx(least, abs=1e-6)
    assert ms.train(large, iterations=6).bound / volume / price <= least + 1e-6
