import math

import numpy as np
import pytest

import msplan as ms

# Each is written on one line, which its error must name.
MISTAKES = {
    "Python's `if`": lambda s, x, later: 1 if x[0] else 0,
    "0 <= x <= 1": lambda s, x, later: s.constrain(0 <= x <= 1),
    "ms.maximum": lambda s, x, later: max(x[0], 0),
    "x.incoming in the later": lambda s, x, later: later.constrain(x >= 0),
    "mixes stage 0 with stage 1": lambda s, x, later: x + later.variable("y"),
    "nan|NaN": lambda s, x, later: s.random("d", [1, np.nan]),
    "0.9": lambda s, x, later: s.random("d", [1, 2], [0.5, 0.4]),
    "NaN": lambda s, x, later: x + np.array([1, np.nan]),
    "already has 'x'": lambda s, x, later: s.variable("x"),
    r"\(2,\) and \(3,\)": lambda s, x, later: x + np.ones(3),
    "do not fit @": lambda s, x, later: np.ones((2, 3)) @ x,
    r"y\[1\] has lower=2": lambda s, x, later: s.variable("y", 2, lower=[0, 2], upper=1),
    "upper has shape": lambda s, x, later: s.variable("y", 2, upper=[1, 2, 3]),
    r"Add \.sum": lambda s, x, later: s.minimize(x),
    "already has an objective": lambda s, x, later: [s.minimize(x[0]), s.minimize(x[1])],
    "two values in a stage": lambda s, x, later: x + s.state("v"),
    r"Write \.incoming": lambda s, x, later: s.constrain(s.state("v") >= 0),
    "takes a comparison": lambda s, x, later: s.constrain(x),
    "only numbers": lambda s, x, later: s.constrain(False),
    "in place of `math`": lambda s, x, later: math.exp(x[0]),
    "np.tanh": lambda s, x, later: np.tanh(x),
    "divides by zero": lambda s, x, later: x / 0,
    "no labels": lambda s, x, later: x["a"],
    "does not fit shape": lambda s, x, later: x[2],
    "repeat 'a'": lambda s, x, later: s.variable("y", ["a", "a"]),
    "nothing can meet": lambda s, x, later: s.constrain(x >= np.inf),
    "not a risk measure": lambda s, x, later: setattr(s, "risk", "cvar"),
    "tail must be": lambda s, x, later: ms.risk.CVaR(tail=5),
    "discount below 1": lambda s, x, later: ms.check(ms.Model(ms.Graph.cyclic(2))),
    "sampl": lambda s, x, later: [s.random(f"r{i}", range(1000)) for i in range(4)],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_at_its_line(message):
    first, later = ms.Model(2).stages
    x, mistake = first.variable("x", 2), MISTAKES[message]
    with pytest.raises(ms.ModelError, match=message) as caught:
        mistake(first, x, later)
    assert str(caught.value).startswith(f"test_mistakes.py:{mistake.__code__.co_firstlineno}: ")


# Each takes a vector of variables and a random whole number.
NEEDS_A_VALUE = [
    ("one-hot", lambda x, r: x[r]),
    ("one-hot", lambda x, r: x[:r]),
    ("one-hot", lambda x, r: x[[r, 0]]),
    ("one-hot", lambda x, r: x.loc[r]),
    ("one-hot", lambda x, r: x[x >= 0]),
    ("one-hot", lambda x, r: [3, 4][r]),
    ("one-hot", lambda x, r: [3, 4][r:]),
    ("one-hot", lambda x, r: np.ones(2)[r]),
    ("one-hot", lambda x, r: np.ones((2, 2))[0, r]),
    ("one-hot", lambda x, r: np.ones(2)[x >= 0]),
    ("one-hot", lambda x, r: range(r)),
    ("one-hot", lambda x, r: np.roll(x, r)),
    ("one-hot", lambda x, r: x.reshape(r)),
    ("one-hot", lambda x, r: ms.Model(1).stages[0].variable("y", r)),
    ("one-hot", lambda x, r: x * (r == np.arange(2))),
    ("one-hot", lambda x, r: (r == 1) * x),
    ("one-hot", lambda x, r: 5 * (r >= 1)),
    ("one-hot", lambda x, r: np.ones(2) * (x >= 1)),
    ("one-hot", lambda x, r: np.ones(2) @ (x >= 1)),
    ("one-hot", lambda x, r: x + [r == 0, r == 1]),  # noqa: RUF005
    ("one-hot", lambda x, r: sum(x >= 1)),
    ("one-hot", lambda x, r: (x >= 1).sum()),
    ("several as a list", lambda x, r: (x >= 0) & (x <= 1)),
    ("integer=True", lambda x, r: int(r)),
    ("integer=True", lambda x, r: round(r)),
    ("integer=True", lambda x, r: x // 2),
    ("integer=True", lambda x, r: r % 2),
    (r"write \*\*", lambda x, r: x ^ 2),
    ("formatted as a number", lambda x, r: f"{r:.1f}"),
    ("is a scalar", lambda x, r: sum(r)),
    ("does not take keepdims=", lambda x, r: np.sum(x, keepdims=True)),
]


@pytest.mark.parametrize(("message", "use"), NEEDS_A_VALUE)
def test_an_expression_is_refused_where_python_needs_a_value(message, use):
    (stage,) = ms.Model(1).stages
    with pytest.raises(ms.ModelError, match=message) as caught:
        use(stage.variable("x", 2), stage.random("r", [0, 1]))
    assert str(caught.value).startswith(f"test_mistakes.py:{use.__code__.co_firstlineno}: ")


def peak_charge(tie):
    model = ms.Model(2)
    for stage in model.stages:
        peak = stage.state("peak", initial=0, lower=0)
        grid, shed = stage.variable("grid", lower=0), stage.variable("shed", lower=0, upper=2)
        demand = stage.random("demand", [3, 7])
        stage.constrain(grid + shed == ms.maximum(demand, 0))
        tie(stage, peak, grid, demand)
        stage.minimize(shed + (7 * peak.outgoing if stage.t else 0))
    return model


@pytest.mark.parametrize(
    "tie",
    [
        lambda s, peak, grid, d: s.constrain(peak.outgoing == ms.maximum(peak.incoming, grid)),
        lambda s, peak, grid, d: s.constrain(ms.minimum(grid, 5) == peak.outgoing),
        lambda s, peak, grid, d: s.constrain(peak.outgoing == d * abs(grid - peak.incoming)),
    ],
)
def test_a_kink_in_an_equality_is_warned_of_at_its_line(tie):
    (warning,) = (w for w in ms.check(peak_charge(tie)).warnings if "write y >= " in w)
    assert warning.startswith(f"test_mistakes.py:{tie.__code__.co_firstlineno}: ")


def test_a_solver_that_fails_at_a_kink_is_the_models_fault():
    def tie(stage, peak, grid, demand):
        stage.constrain(peak.outgoing == ms.maximum(peak.incoming, grid))

    with pytest.warns(ms.ModelWarning), pytest.raises(ms.ModelError, match="write y >= "):
        ms.train(peak_charge(tie))


def test_the_advised_inequality_gives_the_peak_charge():
    def tie(stage, peak, grid, demand):
        stage.constrain(peak.outgoing >= ms.maximum(peak.incoming, grid))

    assert ms.train(peak_charge(tie)).bound == pytest.approx(31.5)


def test_a_state_that_the_parent_lacks():
    model = ms.Model(2)
    model.stages[0].state("stock")
    model.stages[1].minimize(model.stages[1].state("stok").incoming)
    line = test_a_state_that_the_parent_lacks.__code__.co_firstlineno + 3
    with pytest.raises(ms.ModelError, match=rf"py:{line}: .*has no state 'stok'.*'stock'"):
        ms.train(model)


def test_a_first_stage_needs_its_initial_state():
    model = ms.Model(1)
    model.stages[0].minimize(model.stages[0].state("x").incoming)
    with pytest.raises(ms.ModelError, match="add initial="):
        ms.train(model)


def test_a_model_has_one_sense():
    model = ms.Model(2)
    model.stages[0].minimize(1)
    model.stages[1].maximize(1)
    with pytest.raises(ms.ModelError, match="one sense"):
        ms.train(model)
