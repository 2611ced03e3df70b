import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msplan as ms

FLOW, POWER = [0, 10, 20, 30], [0, 4, 18, 24]
CONVEX, CONCAVE = [0, 1, 5, 12], [0, 7, 11, 12]


def turbine(values=POWER):
    model = ms.Model(3)
    for stage in model.stages:
        volume = stage.state("volume", lower=0, upper=40, initial=17)
        flow = stage.variable("flow", lower=0, upper=30)
        stage.constrain(volume.outgoing <= volume.incoming + stage.random("rain", [0, 12]) - flow)
        stage.maximize([3, 5, 4][stage.t] * np.interp(flow, FLOW, values))
    return model


def turbine_optimum(values):
    """By dynamic programming: all data is whole, and so are the best flows."""
    later = np.zeros(41)
    for price in (4, 5, 3):
        gains = price * np.interp(np.arange(31), FLOW, values)
        best = [
            max(gains[flow] + later[min(water - flow, 40)] for flow in range(min(water, 30) + 1))
            for water in range(53)
        ]
        later = np.add(best[:41], best[12:]) / 2
    return later[17]


def test_an_s_shaped_curve_is_solved_exactly():
    assert turbine_optimum(POWER) == pytest.approx(132.7)
    assert ms.train(turbine()).objective == pytest.approx(132.7)


@pytest.mark.parametrize("asked", [{"iterations": 1}, {"forward_paths": 2, "gap": 0.5}])
def test_auto_keeps_to_sddp_on_a_small_integer_tree_if_asked_to_iterate(asked):
    assert ms.train(turbine(), **asked).method == "sddp"


def test_a_concave_gain_trains_as_an_lp_and_its_run_opens(tmp_path):
    model = turbine(CONCAVE)
    assert set(ms.check(model).stages["class"]) == {"linear"}
    ms.train(model, out=tmp_path / "run", iterations=2)
    ms.train(model, out=tmp_path / "run", resume=True)
    assert ms.load(tmp_path / "run").bound == pytest.approx(turbine_optimum(CONCAVE))


@pytest.mark.parametrize(
    ("is_linear", "values", "use"),
    [
        (True, CONVEX, lambda s, y, w: s.minimize(w * y)),
        (True, CONCAVE, lambda s, y, w: s.minimize(-w * y)),
        (True, CONVEX, lambda s, y, w: s.minimize(ms.maximum(y - w, 0))),
        (True, CONCAVE, lambda s, y, w: s.constrain(y >= w)),
        (True, [0, 1, 2, 3], lambda s, y, w: s.constrain(y == w)),
        (False, CONVEX, lambda s, y, w: s.maximize(y)),
        (False, CONVEX, lambda s, y, w: s.constrain(y == w)),
        (False, CONVEX, lambda s, y, w: s.minimize((w - 1.5) * y)),
        (False, CONVEX, lambda s, y, w: s.minimize(abs(y - w))),
        (False, CONVEX, lambda s, y, w: s.minimize(ms.piecewise(y, [0, 12], [1, 0]))),
    ],
)
def test_only_a_use_that_is_not_convex_takes_binaries(is_linear, values, use):
    model = ms.Model(1)
    (stage,) = model.stages
    curve = ms.piecewise(stage.variable("x", lower=0, upper=30), FLOW, values)
    use(stage, curve, stage.random("w", [1, 2]))
    assert ms.check(model).stages["class"].item() == (
        "linear" if is_linear else "mixed-integer linear"
    )


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.integers(-5, 5), min_size=3, max_size=4),
    st.sampled_from([(0, 20), (-7, 15), (5, 45), (-5, 50)]),
    st.sampled_from([-0.3, 0, 0.2]),
    st.sampled_from([-1, 1]),
)
def test_the_optimum_is_the_best_of_numpys_values(values, ends, slope, sign):
    points, model = FLOW[: len(values)], ms.Model(1)
    x = model.stages[0].variable("x", 2, lower=ends[0], upper=ends[1])

    model.stages[0].minimize(sign * ms.piecewise(x, points, values) @ [1, 2] + slope * x[0])
    corners = itertools.product(np.clip([*points, *ends], *ends), repeat=2)
    best = min(sign * np.interp(at, points, values) @ [1, 2] + slope * at[0] for at in corners)
    assert ms.train(model, "extensive").objective == pytest.approx(best, abs=1e-6)


def test_an_incoming_state_has_its_parents_bounds():
    model = ms.Model(2)
    first, last = model.stages
    first.maximize(
        -0.01 * first.state("v", ["a", "b"], lower=[45, 0], upper=[50, 30]).outgoing.sum()
    )
    left = last.state("v", ["b", "a"]).incoming
    last.maximize(ms.piecewise(left["a"], FLOW, POWER) + ms.piecewise(left["b"], FLOW, CONCAVE))
    assert ms.train(model, "extensive").objective == pytest.approx(24 + 12 - 0.75)


def test_a_curve_of_randoms_is_data():
    model, wind = ms.Model(1), [[-3, 5], [14, 99]]
    model.stages[0].minimize(np.interp(model.stages[0].random("wind", wind), FLOW, POWER).sum())
    assert ms.train(model).bound == pytest.approx(np.interp(wind, FLOW, POWER).sum() / 2)


@pytest.mark.parametrize(("ends", "values"), [((0, None), CONCAVE), ((None, 30), [9, 8, 5, 0])])
def test_a_flat_end_that_keeps_the_use_convex_needs_no_bound(ends, values):
    model = ms.Model(1)
    x = model.stages[0].variable("x", lower=ends[0], upper=ends[1])
    at = 70 if ends[1] is None else -70
    model.stages[0].constrain(x == at)
    model.stages[0].maximize(ms.piecewise(x, FLOW, values))
    assert ms.train(model).bound == pytest.approx(np.interp(at, FLOW, values))


@pytest.mark.parametrize(
    ("message", "curve"),
    [
        ("flat beyond 30.*finite upper bound", lambda x: ms.piecewise(x, FLOW, CONVEX)),
        ("above the one before", lambda x: ms.piecewise(x, [0, 1, 1], [0, 1, 2])),
        ("one value for each", lambda x: ms.piecewise(x, FLOW, [1, 2])),
        ("plain numbers", lambda x: ms.piecewise(1, [0, 1], [0, x])),
        ("does not take left=", lambda x: np.interp(x, FLOW, POWER, left=0)),
        ("p=1, p=2 or p=np.inf", lambda x: ms.norm(x, 3)),
        ("Frobenius", lambda x: np.linalg.norm(x * np.eye(2), 2)),
    ],
)
def test_a_curve_or_norm_that_cannot_be_used_is_refused_at_its_line(message, curve):
    model = ms.Model(1)
    with pytest.raises(ms.ModelError, match=message) as caught:
        model.stages[0].minimize(curve(model.stages[0].variable("x", lower=0)))
        ms.check(model)
    assert str(caught.value).startswith(f"test_piecewise.py:{curve.__code__.co_firstlineno}: ")
