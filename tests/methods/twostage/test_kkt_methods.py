"""What `robust-sqp` and `filter-sqp` both promise, on models of many shapes."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from support import sqp_models

import msplan as ms

ROOT = Path(__file__).parents[3]
CHECKS = runpy.run_path(str(ROOT / "scripts/benchmarks/hock_schittkowski_checks.py"))
HOCK_SCHITTKOWSKI = CHECKS["CASE"]
liu_ma = runpy.run_path(str(ROOT / "cases/liu_ma.py"))["build"]
pricing = runpy.run_path(str(ROOT / "cases/pricing.py"))["build"]

pytestmark = pytest.mark.parametrize("method", ["robust-sqp", "filter-sqp"])


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (sqp_models.newsvendor, -2),
        (sqp_models.farmer, 108390),
        (sqp_models.exponential, 3.43378083),
        (sqp_models.incomplete_recourse, 36.4),
        (lambda: liu_ma(a=1, b=1, c=0, m=0), -3.5),
    ],
)
def test_convex_models_reach_their_known_values(method, build, value):
    policy = ms.train(build(), method)
    assert policy.status == "optimal"
    assert policy.objective == pytest.approx(value, rel=1e-7)
    assert policy.details["stationarity"] < 1e-5
    assert policy.details["violation"] < 1e-8
    assert policy.details["recourse_solves"] > 0 or method == "filter-sqp"


def test_from_a_given_start_only_robust_sqp_solves_second_stages(method):
    policy = ms.train(sqp_models.incomplete_recourse(), method)
    assert (policy.details["recourse_solves"] > 0) == (method == "robust-sqp")


@pytest.mark.parametrize(
    "build",
    [
        sqp_models.regimes,
        sqp_models.kinks,
        sqp_models.linear,
        lambda: sqp_models.curved(seed=2, outcomes=4),
        lambda: pricing(samples=20),
    ],
)
def test_the_value_is_the_extensive_forms_and_the_policys_own(method, build):
    policy = ms.train(build(), method)
    assert policy.status in ("optimal", "local")
    assert policy.objective == pytest.approx(ms.train(build(), "extensive").objective, rel=1e-6)
    assert policy.objective == pytest.approx(ms.simulate(policy, exact=True).mean, rel=1e-6)


def test_the_example_of_liu_and_ma_is_called_local(method):
    policy = ms.train(liu_ma(), method)
    assert policy.first_stage["x"] == pytest.approx([0.97155, 0.84742], abs=1e-5)
    assert policy.objective == pytest.approx(1.002722, abs=1e-6)
    assert (policy.status, policy.bound) == ("local", None)
    assert any("local solution" in note for note in policy.notes)


@pytest.mark.parametrize("name", ["HS61", "S316", "S322", "S338"])
def test_an_inconsistent_start_leads_to_a_kkt_point(method, name):
    policy = ms.train(HOCK_SCHITTKOWSKI.build(name, 0, added_constraint=False), method)
    assert CHECKS["is_kkt_point"](name, policy.first_stage["x"], False)
    assert not CHECKS["is_kkt_point"](name, policy.first_stage["x"] + 1e-3, False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msplan.ModelWarning")
@pytest.mark.parametrize("added", [True, False])
def test_the_58_problems_end_at_kkt_points(method, added):
    missed = set()
    for name in CHECKS["PROBLEMS"]:
        policy = ms.train(HOCK_SCHITTKOWSKI.build(name, 0, added_constraint=added), method)
        is_kkt_point = CHECKS["is_kkt_point"](name, policy.first_stage["x"], added)
        assert is_kkt_point or policy.status not in ("optimal", "local"), name
        missed |= set() if is_kkt_point else {name}
    assert len(missed) <= 1 and not missed & set(CHECKS["INCONSISTENT_STARTS"]), missed


def test_an_infeasible_model_names_the_rows_in_conflict(method):
    with pytest.warns(ms.ModelWarning, match="infeasible stationary point"):
        policy = ms.train(sqp_models.apart(), method)
    message = policy.details["message"]
    assert (policy.status, policy.objective) == ("infeasible", None)
    assert "far (by" in message and "loose" not in message and "no feasible point" in message
    assert policy.details["violation"] > 1


def test_a_nonconvex_model_is_only_called_locally_infeasible(method):
    with pytest.warns(ms.ModelWarning, match=r"impossible \(by 1\).*feasible elsewhere"):
        policy = ms.train(sqp_models.negative_square(), method)
    assert policy.details["violation"] == pytest.approx(1, abs=1e-3)


def test_a_second_stage_that_no_decision_can_satisfy_is_named(method):
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("supply", lower=0, upper=5).outgoing)
    second.constrain(second.state("supply").incoming >= second.random("demand", [3, 7]), "meet")
    with pytest.warns(ms.ModelWarning, match=r"Violated: .*stage.*\(by 2\)"):
        policy = ms.train(model, method)
    assert policy.status == "infeasible"
    assert policy.details["violation"] == pytest.approx(2, abs=1e-5)  # Stationary to 1e-6 only.


@pytest.mark.parametrize("start", [0, 7])
def test_a_nonconvex_limit_of_feasibility_is_found_from_either_side(method, start):
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", lower=0, upper=9, start=start).outgoing)
    y = second.variable("y", lower=0)
    second.constrain(y**2 == second.state("x").incoming - 4)
    policy = ms.train(model, method)
    assert (policy.status, policy.objective) == ("local", pytest.approx(4, abs=1e-6))


def test_an_unbounded_model_is_reported(method):
    with pytest.raises(ms.UnboundedError, match="x runs away"):
        ms.train(sqp_models.unbounded(), method)


@pytest.mark.parametrize(
    "build",
    [
        lambda: HOCK_SCHITTKOWSKI.build("HS77", 0.1, 500),
        sqp_models.incomplete_recourse,
        sqp_models.kinks,
    ],
)
def test_a_resumed_run_repeats_an_unbroken_one(method, build, tmp_path):
    whole = ms.train(build(), method, iterations=9)
    ms.train(build(), method, iterations=2, out=tmp_path / "run")
    for more in (3, 4):
        resumed = ms.train(build(), method, iterations=more, out=tmp_path / "run", resume=True)
    assert (resumed.status, resumed.iterations) == ("iterations", 9)
    assert resumed.first_stage["x"] == pytest.approx(whole.first_stage["x"], abs=1e-9)
    logs = [policy.log["objective"].to_numpy(float) for policy in (resumed, whole)]
    np.testing.assert_allclose(*logs, rtol=1e-9)


def test_a_start_outside_a_functions_domain_is_repaired_or_refused(method):
    def build(upper):
        model = ms.Model(1)
        x = model.stages[0].variable("x", upper=upper)
        model.stages[0].minimize(x - ms.log(x - 3))
        return model

    assert ms.train(build(np.inf), method).first_stage["x"] == pytest.approx(4)
    with pytest.raises(ms.ModelError, match="start="):
        ms.train(build(2), method)


def test_bad_options_and_unfit_models_are_refused(method):
    with pytest.raises(ms.InputError, match="tolerance"):
        ms.train(liu_ma(), method, tolerance=0)
    model = sqp_models.newsvendor()
    model.stages[0].variable("trucks", lower=0, upper=3, integer=True)
    with pytest.raises(ms.InputError, match="integer"):
        ms.train(model, method)
