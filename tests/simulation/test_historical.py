import pandas as pd
import pytest

import msplan as ms

pytestmark = pytest.mark.filterwarnings("error")
DEMAND = pd.DataFrame({"demand": [1.0, 20, 300]})


@pytest.fixture(scope="module")
def policy():
    """Its cost is the sum of the demands."""
    model = ms.Model(3)
    for stage in model.stages:
        stock = stage.state("stock", lower=0, upper=9, initial=0)
        stage.constrain(stock.outgoing == stock.incoming)
        stage.minimize(stage.variable("bought", lower=stage.random("demand", [1, 2])))
    return ms.train(model)


def test_a_table_with_neither_path_nor_t_is_one_path(policy, tmp_path):
    DEMAND.to_csv(tmp_path / "demand.csv", index=False)
    for table in (DEMAND, tmp_path / "demand.csv"):
        assert ms.simulate(policy, scenarios=table).costs == pytest.approx([321])


def test_uncut_history_is_not_taken_for_one_path_in_silence(policy):
    with pytest.warns(ms.ModelWarning, match="first 3 of the 6 rows are one path"):
        result = ms.simulate(policy, scenarios=pd.concat([DEMAND, 2 * DEMAND]))
    assert result.costs == pytest.approx([321])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2, 3, 4], "It starts at t = 2, but stages count from 0"),
        ([0, 1, 7], "no row for t = 2. Every path needs"),
        ([0, 0.5, 1], "row 2 has t = 0.5. A stage is a whole number"),
    ],
)
def test_wrong_stages_get_a_true_message(policy, times, message):
    with pytest.raises(ms.InputError, match=message):
        ms.simulate(policy, scenarios=DEMAND.assign(t=times))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("Stock", "no effect: Stock.* The state 'stock' follows from its initial value"),
        ("demnad", "no effect: demnad.*nodes.$"),
        ("regime", "no effect: regime"),
    ],
)
def test_a_column_with_no_effect_is_reported(policy, column, message):
    with pytest.warns(ms.ModelWarning, match=message):
        result = ms.simulate(policy, scenarios=DEMAND.assign(t=range(3), **{column: 5}))
    assert result.costs == pytest.approx([321])


def test_a_path_with_two_spellings_is_named(policy):
    with pytest.raises(ms.InputError, match="If 'Dry' is the same path"):
        ms.simulate(policy, scenarios=DEMAND.assign(path=["Dry", "dry", "dry"], t=range(3)))


def test_a_first_stage_with_no_randoms_needs_no_row():
    model = ms.Model(2)
    model.stages[0].minimize(model.stages[0].variable("stocked", lower=5))
    model.stages[1].minimize(model.stages[1].random("demand", [1, 2]))
    policy, storms = ms.train(model), pd.DataFrame({"path": ["a", "b"], "t": 1, "demand": [3, 9]})
    assert ms.simulate(policy, scenarios=storms).costs == pytest.approx([8, 14])
    with pytest.raises(ms.InputError, match="stages count from 0"):
        ms.simulate(policy, scenarios=storms.assign(path="a", t=[1, 2]))
