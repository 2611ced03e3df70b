"""A stage that is lowered through a template is the stage as lowered by itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msplan as ms
from msplan.lowering import templates
from msplan.lowering.model import LoweredModel
from msplan.lowering.stage import lower
from msplan.model.model import define


def like_stages(seed, *, is_quadratic=False):
    rng, model = np.random.default_rng(seed), ms.Model(6)
    varies = rng.random(9) < 0.6
    for stage in model.stages:
        a = np.where(varies, rng.uniform(1, 2, 9), 1.5)
        w = stage.random("w", rng.uniform(1, 3, (rng.integers(1, 4), 3)))
        x = stage.state("x", 2, lower=0, upper=a[0] * 9, initial=1)
        u = stage.variable("u", 2, lower=-a[1], upper=a[2] * w[0])
        stage.constrain(x.outgoing == a[3] * w[1] * x.incoming + a[4] * u - a[5] * w[2] + a[6])
        cost = a[7] * (w[0] * u).sum() + a[8] * ms.maximum(x.outgoing - a[1], 0).sum() + a[0]
        if is_quadratic:
            cost += a[2] * ms.sum_squares(a[3] * u - w[1] * x.incoming - a[4]) + w[2] * u[0] ** 2
        stage.minimize(cost)
    return LoweredModel(define(model))


@settings(max_examples=15)
@given(st.integers(0, 2**31), st.booleans())
def test_the_same_programs_under_listed_and_fresh_outcomes(seed, is_quadratic):
    model = like_stages(seed, is_quadratic=is_quadratic)
    assert len({id(stage.program.varying) for stage in model.stages.values()}) == 1
    for node, stage in model.stages.items():
        alone = lower(stage.definition, model.incoming_ranges[node])
        fresh = np.random.default_rng(seed).uniform(1, 3, (1, 3))
        tables = (np.vstack([one.table, one.tabulate(fresh)]) for one in (stage, alone))
        for shared_row, own_row in zip(*tables, strict=True):
            shared, own = stage.program.realise(shared_row), alone.program.realise(own_row)
            assert shared.matrix.toarray() == pytest.approx(own.matrix.toarray())
            assert shared.factor.toarray() == pytest.approx(own.factor.toarray())
            limits = ("lower", "upper", "row_lower", "row_upper")
            for part in ("cost", "constant", "offset", "weight", *limits):
                assert getattr(shared, part) == pytest.approx(getattr(own, part))
        assert stage.program.varying.width == alone.program.varying.width


def test_like_stages_are_lowered_once(monkeypatch):
    calls = []
    monkeypatch.setattr(templates, "lower", lambda *given: (calls.append(1), lower(*given))[1])
    assert len(like_stages(0).stages) == 6
    assert len(calls) == 1


def test_a_sign_that_differs_keeps_a_maximum_from_being_taken_for_convex():
    model = ms.Model(5)
    for stage in model.stages:
        x = stage.variable("x", lower=-1, upper=2)
        stage.minimize((-1 if stage.t == 3 else 1 + stage.t) * abs(x))
    doubts = LoweredModel(define(model)).doubts
    assert [node for node, doubt in doubts.items() if doubt] == [3]


@pytest.mark.parametrize("seed", range(4))
def test_like_stages_as_the_outcomes_of_one(seed):
    stages = list(like_stages(seed).stages.values())
    joint = templates.as_one_stage(stages)
    for stage, row in zip(stages, joint.table, strict=True):
        shared, own = joint.program.realise(row), stage.program.realise(stage.table[0])
        assert shared.matrix.toarray() == pytest.approx(own.matrix.toarray())
        for part in ("cost", "constant", "lower", "upper", "row_lower", "row_upper"):
            assert getattr(shared, part) == pytest.approx(getattr(own, part))


def test_like_stages_that_need_first_cuts_reach_their_optimum():
    """Wealth has no limit, so no constant bounds its value. All of it goes to the better asset."""
    returns, model = np.array([0.9, 1.3, 1.1, 0.7, 1.2, 1.05]), ms.Model(7)
    for stage in model.stages:
        held = stage.state("held", 2, lower=0, initial=[0, 1])
        wealth = np.array([returns[stage.t - 1], 1.0]) @ held.incoming
        stage.constrain(held.outgoing.sum() == wealth)
        stage.maximize(held.outgoing.sum() if stage.t == 6 else 0)
    assert ms.train(model, "sddp").bound == pytest.approx(np.maximum(returns, 1).prod())
