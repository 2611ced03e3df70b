"""Data with labels lands on the elements of those labels, or is refused."""

import numpy as np
import pandas as pd
import pytest

import msplan as ms

FUELS = ["coal", "gas", "oil"]
CAPS = pd.Series({"oil": 30.0, "coal": 10.0, "gas": 20.0})


def least(cost_of):
    model = ms.Model(1)
    (stage,) = model.stages
    stage.minimize(cost_of(stage.variable("x", FUELS, lower=[1, 2, 3])))
    return ms.train(model).bound


@pytest.mark.parametrize(
    "same",
    [ms.abs, lambda c: ms.sqrt(c**2), lambda c: ms.maximum(0, c), lambda c: ms.minimum(c, 99)],
)
def test_functions_of_a_series_keep_its_labels(same):
    assert least(lambda x: same(CAPS) @ x) == pytest.approx(140)


def test_numpy_and_pandas_calls_align():
    assert least(CAPS.dot) == pytest.approx(140)
    assert least(lambda x: np.where(CAPS > 25, x, 0).sum()) == pytest.approx(3)
    assert least(lambda x: np.where(CAPS > 25, 0, x).sum()) == pytest.approx(3)
    assert least(lambda x: np.vstack([x, CAPS])[:, 0].sum()) == pytest.approx(11)
    assert least(lambda x: np.column_stack([x, CAPS])[2].sum()) == pytest.approx(33)


def test_one_label_does_not_stand_for_all():
    (stage,) = ms.Model(1).stages
    with pytest.raises(ms.ModelError, match="match only in part"):
        stage.variable("x", FUELS, upper={"gas": 5})
    assert least(lambda x: (x + x[["gas"]]).sum()) == pytest.approx(12)


def test_a_square_table_the_wrong_way_round_is_refused():
    table = pd.DataFrame([[1, 2], [3, 4]], ["north", "south"], ["coal", "gas"])
    (stage,) = ms.Model(1).stages
    x = stage.variable("x", (["coal", "gas"], ["north", "south"]), lower=table.T)
    for misuse in (lambda: x * table, lambda: x * table.loc["north"], lambda: x @ table.iloc[0]):
        with pytest.raises(ms.ModelError, match="those of another axis"):
            misuse()


def test_probabilities_with_a_misspelt_label_are_refused():
    (stage,) = ms.Model(1).stages
    outcomes = pd.Series({"low": 1.0, "high": 9.0})
    with pytest.raises(ms.ModelError, match="'High', 'high'"):
        stage.random("load", outcomes, pd.Series({"High": 0.1, "low": 0.9}))


def test_an_index_selects_as_a_list_does():
    assert least(lambda x: x[CAPS.index] @ CAPS[FUELS]) == pytest.approx(140)
    assert least(lambda x: (x[CAPS.index] - x)[0]) == pytest.approx(0)


def test_the_first_part_of_tuple_labels_selects_a_group():
    model = ms.Model(1)
    (stage,) = model.stages
    row = CAPS.to_frame().T
    both = stage.random("both", pd.concat({"floor": row / 10, "price": row}, axis=1))
    x = stage.variable("x", FUELS, lower=both["floor"])
    stage.minimize(x @ both["price"] + x["oil"] + both["price", "gas"])
    assert ms.train(model).bound == pytest.approx(163)
    with pytest.raises(ms.ModelError, match="no label 'cost'"):
        both["cost"]


def test_randoms_with_the_same_row_names_get_a_warning(recwarn):
    storms = pd.DataFrame({"Bay": [1, 2]}, index=["Ana", "Bob"])
    (stage,) = ms.Model(1).stages
    stage.random("need", storms)
    stage.random("wind", storms.reset_index(drop=True))
    stage.random("rain", storms.reset_index(drop=True))
    assert not recwarn
    with pytest.warns(ms.ModelWarning, match="'need' and 'closed' have rows of the same names"):
        stage.random("closed", storms[::-1])


def test_a_gap_in_a_table_of_outcomes_is_named():
    (stage,) = ms.Model(1).stages
    with pytest.raises(ms.ModelError, match="row 'Bob' and column 'Bay'"):
        stage.random("need", pd.DataFrame({"Bay": [1, np.nan]}, index=["Ana", "Bob"]))
