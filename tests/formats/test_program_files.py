"""Written LP and MPS files, solved by HiGHS from the file alone."""

import highspy
import numpy as np
import pytest

import msplan as ms
from msplan.lowering.program import Program
from msplan.solvers.highs.files import write_lp


def solve(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    return highs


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
