"""The convex models derived from expressions, against the expressions themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msplan as ms
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.proximal.convexified import Convexified
from msplan.methods.twostage.proximal.statement import DesignProblem
from msplan.model.model import define

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    ms.maximum,
    ms.minimum,
    lambda a, b: ms.abs(a) - b,
    lambda a, b: a**2 - b,
    lambda a, b: ms.exp(ms.sin(a)) + b,
    lambda a, b: ms.log(1 + a**2) * b,
    lambda a, b: ms.sqrt(1 + ms.abs(a)) + ms.cos(b),
]
PICKS = st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99))


def expression(steps, x, z):
    values = [x[0], z[0], x[1], z[1], x[2] + 0.5]
    for operation, one, other in steps:
        values.append(operation(values[-1 - one % 5], values[other % len(values)]))
    return [values[-1] + x[0] + z[0], z[1] * x[1] - values[-2]]


def rows_of(steps, outcomes):
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", 3).outgoing.sum())
    rows = expression(steps, second.state("x", 3).incoming, second.random("z", outcomes))
    second.chance(ms.stack(rows) <= 0, probability=0.5)
    return DesignProblem(LoweredModel(define(model))).requirements[0].tail.rows


@given(st.lists(PICKS, min_size=1, max_size=5), st.integers(0, 999), st.booleans())
def test_a_model_touches_is_convex_and_lies_above_but_for_a_quadratic(steps, seed, keeps_curves):
    rng = np.random.default_rng(seed)
    outcomes, centre = rng.uniform(-1, 1, (7, 2)), rng.uniform(-1, 1, 3).round(seed % 2)
    rows = rows_of(steps, outcomes)
    model = Convexified.around(rows, centre, keeps_curves)

    def truth(point):
        return np.array(expression(steps, point, outcomes.T))

    assert rows(centre) == pytest.approx(truth(centre))
    assert model(centre).values == pytest.approx(truth(centre))
    row, outcome = np.indices((2, 7)).reshape(2, -1)
    for one in (model, *model.alternatives()):
        for _ in range(4):
            near, here, there = centre + rng.normal(size=(3, 3)) * [[1e-6], [1], [1]]
            assert (one(near).values >= truth(near) - 1e-8).all()
            trace = one(here)
            slopes = trace.slopes_of(row, outcome)
            cuts = trace.values.ravel() + slopes @ (there - here)
            assert (one(there).values.ravel() >= cuts - 1e-8 * (1 + abs(cuts))).all()
            assert trace.slopes(np.ones((2, 7)))[0] == pytest.approx(slopes.sum(axis=0))
