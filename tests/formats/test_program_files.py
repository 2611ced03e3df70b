"""Written LP and MPS files, solved by HiGHS and by Gurobi from the file alone."""

import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msplan as ms
from msplan.lowering.program import Program
from msplan.solvers.highs.files import write_lp


def solve(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    return highs


def optima(path):
    gurobipy = pytest.importorskip("gurobipy")
    with (
        gurobipy.Env(params={"OutputFlag": 0, "MIPGap": 0}) as environment,
        gurobipy.read(str(path), environment) as model,
    ):
        model.optimize()
        return [model.ObjVal, solve(path).getObjectiveValue()]


def depot(kind):
    risk = ms.risk.CVaR(tail=0.4, weight=0.5) if kind == "risk" else None
    model = ms.Model(3, discount=0.9, risk=risk)
    for stage in model.stages:
        stock = stage.state("stock", ["a b", "é"], initial=[1, 2], lower=0, upper=6)
        order = stage.variable("order", 2, lower=0, upper=9, integer=kind == "integer")
        demand = stage.random("demand", [1.5, 4]) if stage.t or kind == "random start" else 2
        stage.constrain(stock.outgoing == stock.incoming + order - demand, "balance")
        bend = ms.sum_squares(order - 1) if kind == "quadratic" else ms.abs(order - 1).sum()
        stage.maximize(7 - (1 + stage.t) * order.sum() - bend)
    return model


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
@pytest.mark.parametrize("kind", ["risk", "integer", "quadratic", "random start"])
def test_the_extensive_form_has_the_models_value(tmp_path, kind, suffix):
    ms.write_model(depot(kind), tmp_path / f"depot{suffix}")
    expected = ms.train(depot(kind), "extensive").objective
    assert solve(tmp_path / f"depot{suffix}").getObjectiveValue() == pytest.approx(expected)


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
@pytest.mark.parametrize("kind", ["risk", "integer", "quadratic"])
def test_gurobi_and_highs_agree_on_the_extensive_form(tmp_path, kind, suffix):
    ms.write_model(depot(kind), tmp_path / f"depot{suffix}")
    expected = ms.train(depot(kind), "extensive").objective
    assert optima(tmp_path / f"depot{suffix}") == pytest.approx([expected] * 2)


NAMES = ["constant", "e1", "x[a, b]", "st", "Bin", "inf", "a:b", "-", "x" * 300, "E", "e", "RHS"]
BOUNDS = [(0, np.inf), (-np.inf, np.inf), (-np.inf, -2), (-7, -3), (0, 1), (2, 2), (3, np.inf)]


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
@given(seed=st.integers(0, 2**32))
def test_gurobi_and_highs_read_each_kind_of_bound_and_row(tmp_path, suffix, seed):
    """Each column has a row to itself, so the optimum is known."""
    rng, size = np.random.default_rng(seed), 5
    lower, upper = np.array(BOUNDS)[rng.integers(len(BOUNDS), size=size)].T
    cost, sign = rng.integers(-2, 3, size) / 3, rng.choice([1, -1])
    middle = np.clip(rng.integers(-9, 9, size), lower, upper)
    low, high = middle - rng.choice([0, 4], size), middle + rng.choice([0, 4], size)
    low[(cost <= 0) & (rng.random(size) < 0.5)] = -np.inf
    high[(cost >= 0) & (rng.random(size) < 0.5)] = np.inf
    best = np.where(cost > 0, np.maximum(low, lower), np.minimum(high, upper))
    program = Program.of(
        cost, np.eye(size), row_lower=low, row_upper=high, lower=lower, upper=upper,
        integer=rng.random(size) < 0.3, constant=rng.choice([0, 7, -0.5]),
    )  # fmt: skip
    columns, rows = rng.permutation(NAMES)[:size], rng.permutation(NAMES)[:size]
    write_lp(program, columns, rows, tmp_path / f"stage{suffix}", sign=sign)
    expected = sign * program.objective(np.where(cost == 0, 0, best))
    assert optima(tmp_path / f"stage{suffix}") == pytest.approx([expected] * 2)


def test_highs_is_given_no_path_that_it_cannot_open_on_windows(tmp_path, monkeypatch):
    write = highspy.Highs.writeModel
    monkeypatch.setattr(
        highspy.Highs, "writeModel", lambda highs, path: path.isascii() and write(highs, path)
    )
    path = tmp_path / "Åsa 水" / "dépôt.mps"
    ms.write_model(depot("integer"), path)
    expected = ms.train(depot("integer"), "extensive").objective
    assert ms.train(ms.read_model(path), "extensive").objective == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["integer", "quadratic"])
def test_a_written_mps_file_reads_back_as_one_stage(tmp_path, kind):
    ms.write_model(depot(kind), tmp_path / "depot.mps.gz")
    models = ms.read_model(tmp_path / "depot.mps.gz"), depot(kind)
    again, expected = (ms.train(model, "extensive").objective for model in models)
    assert again == pytest.approx(expected)


def test_columns_are_named_by_variable_stage_and_tree_node(tmp_path):
    model = ms.Model(3)
    for stage in model.stages:
        least = stage.random("least", [10 * stage.t, 10 * stage.t + 1][: stage.t + 1])
        stage.minimize(stage.variable("x", ["a"], lower=least).sum())
    ms.write_model(model, tmp_path / "tree.mps")
    highs = solve(tmp_path / "tree.mps")
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    assert [values[f"x(a)@{at}"] for at in ("0.0", "1.1", "2.2", "2.3")] == [0, 11, 20, 21]


def test_awkward_names_stay_distinct_and_readable(tmp_path):
    names = ["flow[Malmö, 1]", "a b", "a_b", "2x", "free", "e1", "inflow", "a+b<=c", "end", "水"]
    program = Program.of(np.arange(1, 11), np.eye(10), row_lower=1 / 3, row_upper=np.inf)
    write_lp(program, names, names, tmp_path / "stage.lp")
    highs = solve(tmp_path / "stage.lp")
    assert highs.getObjectiveValue() == pytest.approx(55 / 3, rel=1e-12)
    assert highs.getLp().col_names_[:3] == ["flow(Malmo,_1)", "a_b", "a_b_2"]


def test_what_cannot_be_written_is_refused_and_leaves_no_file(tmp_path):
    curved, endless = ms.Model(1), ms.Model(ms.Graph.cyclic(1), discount=0.5)
    curved.stages[0].minimize(ms.exp(curved.stages[0].variable("x")))
    for model, name, told in (
        (curved, "a.mps", "other terms"),
        (endless, "a.mps", "infinite"),
        (depot("risk"), "a.xlsx", r"End it in \.sof\.json"),
    ):
        with pytest.raises(ms.InputError, match=told):
            ms.write_model(model, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_column_that_only_a_square_holds_is_listed(tmp_path):
    model = ms.Model(1)
    (stage,) = model.stages
    x, y = stage.variable("x", lower=2), stage.variable("y", lower=1)
    stage.minimize((x - y / 2) ** 2 + y**2)
    ms.write_model(model, tmp_path / "squares.mps")
    assert "e-300" not in (tmp_path / "squares.mps").read_text()
    assert ms.train(ms.read_model(tmp_path / "squares.mps")).bound == pytest.approx(3.25)
