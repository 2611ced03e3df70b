import numpy as np
import pytest
from scipy import sparse

import msplan as ms

CHAIN = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(600, 600))
CLASSES = {
    "linear": [
        lambda x, p, w: ms.abs(x - w).sum() + ms.maximum(x.max(), 2 * ms.abs(p[0])),
        lambda x, p, w: w * ms.maximum(x, 0).sum() - ms.minimum(x, p).sum(),
        lambda x, p, w: ms.norm(x - w, 1) + ms.norm(x, np.inf) + ms.norm(x[0]),
        lambda x, p, w: ms.exp(w) * (x @ [1, 2]) / w,
    ],
    "convex quadratic": [
        lambda x, p, w: ms.sum_squares(ms.maximum(x - w, 0)) + ms.abs(p[0]) ** 2,
        lambda x, p, w: x[0] ** 2 + 2 * x[0] * x[1] + x[1] ** 2,
        lambda x, p, w: w * (x @ np.array([[2, 1], [1, 2]]) @ x) - x[0] ** 2,
    ],
    "convex nonlinear": [
        lambda x, p, w: ms.exp(ms.sum_squares(x)) - ms.log(p).sum() + x[0] * (x[0] + 1),
        lambda x, p, w: (p**3 + 1 / p - ms.sqrt(p) + p**1.5 + x**4).sum(),
        lambda x, p, w: ms.maximum(x[0] ** 2, ms.exp(x[1])),
        lambda x, p, w: w * ms.norm(x - p) + ms.sqrt(3 * x[0] ** 2 + x[1] * x[1] + w + 1),
        lambda x, p, w: ms.norm(ms.maximum(x, 0)) ** 3,
    ],
    "nonconvex quadratic": [
        lambda x, p, w: x[0] * x[1],
        lambda x, p, w: (w - 1.5) * x[0] ** 2,
        lambda x, p, w: 1e6 * x[0] ** 2 - 1e-6 * x[1] ** 2,
    ],
    "nonlinear, not shown convex": [
        lambda x, p, w: -ms.abs(x[0]),
        lambda x, p, w: (w - 1.5) * ms.abs(x[0]),
        lambda x, p, w: (ms.abs(x[0]) - 1) ** 2,
        lambda x, p, w: x[0] ** 3,
        lambda x, p, w: 1 / x[0],
        lambda x, p, w: ms.sin(x[0]),
        lambda x, p, w: ms.sqrt(p[0]),
        lambda x, p, w: -ms.norm(x),
        lambda x, p, w: ms.norm(ms.abs(x) - 1),
        lambda x, p, w: ms.sqrt(x[0] ** 2 + p[0]),
        lambda x, p, w: ms.sqrt((p[0] + 2) ** 2 - 1),
        lambda x, p, w: ms.sqrt((p[0] + 2) ** 2 + (w - 3)),
        lambda x, p, w: ms.sqrt((p[0] + 2) ** 2 + ms.log(w / 2)),
        lambda x, p, w: ms.sum_squares(x) ** 0.4,
        lambda x, p, w: p[0] * ms.log(p[0]),
    ],
}


def model_of(cost, size=2):
    model = ms.Model(1)
    stage = model.stages[0]
    x, p = stage.variable("x", size, lower=-2, upper=2), stage.variable("p", 2, lower=0.1, upper=2)
    stage.minimize(cost(x, p, stage.random("w", [1, 2])))
    return model


@pytest.mark.parametrize(("kind", "cost"), [(k, c) for k, costs in CLASSES.items() for c in costs])
def test_stages_are_classified(kind, cost):
    assert ms.check(model_of(cost)).stages["class"].item() == kind


@pytest.mark.parametrize(("shift", "kind"), [(0, "convex"), (1e-3, "nonconvex")])
def test_a_large_sparse_form(shift, kind):
    model = model_of(lambda x, p, w: ms.quad_form(x, CHAIN) - shift * (x @ x), 600)
    assert ms.check(model).stages["class"].item() == f"{kind} quadratic"


def test_a_nonlinear_equality_is_refused_by_name():
    model = ms.Model(1)
    model.stages[0].constrain(ms.sum_squares(model.stages[0].variable("x", 2)) == 1, name="circle")
    with pytest.raises(ms.ModelError, match="constraint 'circle' of stage 0 is not convex"):
        ms.train(model, "sddp")


def test_the_user_may_vouch_for_convexity():
    model = model_of(lambda x, p, w: p @ ms.log(p))
    with pytest.raises(ms.ModelError, match="assume_convex"):
        ms.train(model, "sddp")
    policy = ms.train(model, assume_convex=True)
    assert policy.bound == pytest.approx(-2 / np.e)
    assert "assumption" in policy.notes[0]
