"""Second stages that are feasible only on one side of a curved edge."""

import numpy as np
import pytest

import msplan as ms

VOLUMES = np.linspace(10, 300, 6)  # The mildest comes first.


def can():
    model = ms.Model(2)
    first, second = model.stages
    radius, height = first.state("size", 2, lower=0.1, upper=[20, 50]).outgoing
    first.minimize(2 * np.pi * radius * (radius + height))
    radius, height = second.state("size", 2).incoming
    second.constrain(np.pi * radius**2 * height >= second.random("volume", VOLUMES))
    return model, 6 * np.pi * (300 / 2 / np.pi) ** (2 / 3)


def box():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("side", 3, lower=0.1, upper=20).outgoing @ np.array([1, 2, 3]))
    a, b, c = second.state("side", 3).incoming
    second.constrain(a * b * c >= second.random("volume", VOLUMES))
    return model, 3 * (6 * 300) ** (1 / 3)


@pytest.mark.parametrize("method", ["sampled-sqp", "robust-sqp"])
@pytest.mark.parametrize("shape", [can, box])
def test_the_closed_form_is_reached(shape, method):
    model, least = shape()
    policy = ms.train(model, method)
    assert policy.objective == pytest.approx(least, rel=1e-6)
    assert ms.simulate(policy, exact=True).mean == pytest.approx(least, rel=1e-6)
