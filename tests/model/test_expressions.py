import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import msplan as ms
from msplan.model.tape import Op

RNG = np.random.default_rng(0)
MATRIX, VECTOR, SQUARE = RNG.normal(size=(2, 3)), RNG.normal(size=3), RNG.normal(size=(3, 3))


def value(expression, *inputs):
    """The expression with its stage's variables set to these arrays, in order."""
    tape = expression._operand.stage.tape()
    symbols = np.zeros(tape.size)
    symbols[tape.symbols(Op.VARIABLE)] = np.concatenate([np.ravel(x) for x in inputs])
    forms = expression._operand.forms.matrix(tape.size)
    return (forms @ tape.evaluate(symbols)).reshape(expression.shape)


@pytest.fixture
def stage():
    return ms.Model(1).stages[0]


FORMULAS = [
    lambda x, y: 2 * x - y / 4 + 1,
    lambda x, y: VECTOR - x * VECTOR[::-1],
    lambda x, y: x[:, None] * y.T + x[0],
    lambda x, y: y[1, ::-1] + y[..., 0].sum() + y[[1, 0, 1], [0, 2, 2]],
    lambda x, y: y[:, VECTOR > 0].sum(axis=0),
    lambda x, y: MATRIX @ x + x @ MATRIX.T + y @ x,
    lambda x, y: MATRIX.T @ y + y.T @ MATRIX + y.T @ y,
    lambda x, y: sparse.csr_array(MATRIX) @ x + x @ sparse.coo_array(MATRIX.T),
    lambda x, y: sparse.csr_matrix(MATRIX) * x,
    lambda x, y: y.reshape(3, 2).sum(axis=1) + y.mean(axis=0) + sum(y) + sum(x),
    lambda x, y: y.max() - y.min(axis=0) + y.max(axis=1).sum(),
    lambda x, y: x**2 + x ** np.array([0, 1, 3]) + 2**x + x ** y[0] + 1 / x + y / x,
    lambda x, y: np.exp(x) * np.log(x) + np.sqrt(y) + np.sin(x) - np.cos(y),
    lambda x, y: abs(x - 1) + np.maximum(x, y) - np.minimum(1, y) + np.clip(x, 0.9, 1.1),
    lambda x, y: ms.maximum(x, y, 1) + ms.minimum(x, 1) + ms.sum_squares(y) + ms.abs(-x),
    lambda x, y: ms.quad_form(x, SQUARE) + ms.quad_form(x, np.diag(VECTOR)) + x @ SQUARE @ x,
    lambda x, y: ms.concatenate([x, [1.0], y[0]]) + ms.concatenate([y.sum(), y.reshape(-1)]),
    lambda x, y: ms.stack([x, VECTOR], axis=1) + np.concatenate([y[:1], y[1:]]).T,
    lambda x, y: np.cumsum(x) + np.roll(x, 1) + np.diff(y, axis=0) + np.cumsum(y, axis=1),
    lambda x, y: np.diag(x) + np.outer(x, VECTOR) + np.vstack([y, x]) + np.sum(y),
    lambda x, y: np.where(VECTOR > 0, x, 2) + np.dot(VECTOR, x) + [x[2], 1, x[0]],
    lambda x, y: ms.norm(x) + ms.norm(y - 1, 1) + ms.norm(-y, np.inf) + ms.norm(-x[0]),
    lambda x, y: np.linalg.norm(y) + np.linalg.norm(-x, 1) + np.linalg.norm(y, axis=0),
    lambda x, y: np.clip(x, None, 1) + np.linalg.norm(y - 1, np.inf, 0),
    lambda x, y: np.array([x[0], x[1], x[2]]) * x,
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_expressions_compute_what_numpy_does(stage, formula):
    x, y = RNG.uniform(0.5, 1.5, 3), RNG.uniform(0.5, 1.5, (2, 3))
    expression = formula(stage.variable("x", 3), stage.variable("y", (2, 3)))
    assert expression.shape == np.shape(formula(x, y))
    np.testing.assert_allclose(value(expression, x, y), formula(x, y), rtol=1e-12)


@given(
    st.lists(st.tuples(st.sampled_from("+-*"), st.integers(0, 99), st.integers(0, 99)), max_size=12)
)
def test_shared_subexpressions_keep_their_values(steps):
    start = np.array([[0.5, -1.0], [1.25, 0.75]])
    variable = ms.Model(1).stages[0].variable("x", (2, 2))
    numbers, expressions = [start, start[0], start[1, 1]], [variable, variable[0], variable[1, 1]]
    apply = {"+": np.add, "-": np.subtract, "*": np.multiply}
    for symbol, left, right in steps:
        for values in (numbers, expressions):
            values.append(apply[symbol](values[left % len(values)], values[right % len(values)]))
    for expression, expected in zip(expressions[::-1], numbers[::-1], strict=True):
        np.testing.assert_allclose(value(expression, start), expected, atol=1e-9)


def test_doubling_a_sum_does_not_double_its_size(stage):
    total = stage.variable("x") + 1
    for _ in range(200):
        total = total + total
    assert value(total, 1.0) == 2.0**201


@pytest.mark.slow
def test_a_python_sum_of_100_000_terms_trains():
    model, costs = ms.Model(1), RNG.uniform(1, 2, 100_000)
    x = model.stages[0].variable("x", len(costs), lower=1)
    model.stages[0].minimize(sum(cost * x[i] for i, cost in enumerate(costs)))
    assert ms.train(model).bound == pytest.approx(costs.sum())


class TestLabels:
    AT = np.array([1.0, 10.0, 100.0])
    SHUFFLED = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})

    @pytest.fixture
    def x(self, stage):
        return stage.variable("x", ["a", "b", "c"])

    def test_a_series_is_aligned_on_either_side(self, x):
        for expression in (x * self.SHUFFLED, self.SHUFFLED * x):
            assert expression.labels == (("a", "b", "c"),)
            assert value(expression, self.AT).tolist() == [1, 20, 300]
        assert value(x @ self.SHUFFLED, self.AT) == value(self.SHUFFLED @ x, self.AT) == 321

    def test_a_table_is_aligned_and_labels_the_product(self, x):
        product = pd.DataFrame([self.SHUFFLED], index=["row"]) @ x
        assert product.labels == (("row",),)
        assert value(product, self.AT) == 321

    def test_a_numbered_index_goes_by_position(self, x):
        assert value(x @ pd.Series([3, 2, 1], index=[7, 8, 12]), self.AT) == 123

    def test_expressions_are_aligned_with_each_other(self, stage, x):
        y = stage.variable("y", ["c", "b", "a"])
        assert value(x + y, self.AT, [0.3, 0.2, 0.1]).tolist() == [1.1, 10.2, 100.3]

    def test_shifts_and_gathers_go_by_position(self, x):
        assert value(x[1:] - x[:-1], self.AT).tolist() == [9, 90]
        ring = pd.DataFrame({"source": ["a", "b", "c"], "target": ["b", "c", "a"]})
        assert value(x[ring.target] - x[ring.source], self.AT).tolist() == [9, 90, -99]

    def test_a_selection_keeps_its_labels(self, x):
        assert value(x[["c", "a"]] @ self.SHUFFLED[["a", "c"]], self.AT) == 301
        assert value(x["b"], self.AT) == 10

    def test_whole_number_labels(self, stage):
        x = stage.variable("x", [30, 10, 20])
        assert value(x.loc[10] + x[0], self.AT) == 11
        assert value(x @ pd.Series({10: 1, 20: 0, 30: 0}), self.AT) == 10

    @pytest.mark.parametrize(
        "labels", [["a", "b", "d"], ["a", "b"], ["A", "B", "C"], ["c (kg)", "b [t]", "a (l)"]]
    )
    def test_a_partial_match_is_refused(self, x, labels):
        with pytest.raises(ms.ModelError, match="only in part"):
            x * pd.Series(1.0, labels)

    def test_bounds_and_states_are_aligned(self):
        model = ms.Model(2)
        first, second = model.stages
        first.state("x", ["a", "b", "c"], lower=self.SHUFFLED, upper=self.SHUFFLED)
        second.minimize(second.state("x", ["b", "c", "a"]).incoming @ [1, 10, 100])
        assert ms.train(model).bound == pytest.approx(132)
