import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import msplan as ms
from msplan.methods.twostage.robust_sqp.options import RobustSqpOptions
from msplan.methods.twostage.robust_sqp.sampling import AdaptiveSampling

ROOT = Path(__file__).parents[3]
CHECKS = runpy.run_path(str(ROOT / "scripts/benchmarks/hock_schittkowski_checks.py"))
CASE = CHECKS["CASE"]


def noisy(name="HS43", noise=0.1, samples=5000, **options):
    return ms.train(CASE.build(name, noise, samples), "robust-sqp", **options)


def test_adaptive_sampling_ends_where_exact_does_with_fewer_solves():
    adaptive, exact = noisy("HS77"), noisy("HS77", sampling="exact")
    assert adaptive.first_stage["x"] == pytest.approx(exact.first_stage["x"], abs=1e-6)
    assert adaptive.log["sample_size"].iloc[[0, -1]].tolist() == [16, 5000]
    assert adaptive.details["recourse_solves"] < exact.details["recourse_solves"]


@pytest.mark.slow
def test_fixed_samples_are_fresh_and_larger_ones_come_closer():
    def distances(size):
        options = {"sampling": "fixed", "sample_size": size, "iterations": 25}
        runs = [noisy("HS42", 1.0, 10, seed=seed, **options) for seed in range(3)]
        assert all(run.iterations == 25 and run.log["objective"].nunique() == 25 for run in runs)
        return [CHECKS["distance"]("HS42", run.first_stage["x"]) for run in runs]

    assert np.mean(distances(10_000)) < min(np.mean(distances(10)) / 5, 0.02)


def test_fixed_sampling_stops_by_itself_and_says_which_sample_it_solved():
    policy = noisy("HS42", sampling="fixed", sample_size=200)
    assert policy.status == "local" and policy.details["violation"] < 1e-8
    assert any("sample of 200 draws" in note for note in policy.notes)
    assert CHECKS["distance"]("HS42", policy.first_stage["x"]) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msplan.ModelWarning")
def test_with_noise_the_median_distance_is_small():
    names = CHECKS["PROBLEMS"]
    assert np.median([CHECKS["distance"](n, noisy(n).first_stage["x"]) for n in names]) < 1e-2


def test_each_gradient_past_the_threshold_asks_for_a_surer_one():
    oracle = SimpleNamespace(every=range(10_000))
    sampling = AdaptiveSampling(oracle, RobustSqpOptions(), True, np.random.default_rng(0))
    sizes = [sampling.surer_size(steepness) for steepness in (1, 1.9, 3, 3, 5, 9, 1)]
    assert sizes == [None, None, 16 * 4, None, 16 * 9, 16 * 16, None]


@pytest.mark.parametrize(
    "options", [{"sample_size": 1}, {"sampling": "all"}, {"sampling": "exact", "sample_size": 9}]
)
def test_bad_sampling_options_are_refused(options):
    with pytest.raises(ms.InputError, match="sampl"):
        noisy(samples=5, **options)


def test_every_problems_solution_meets_its_added_constraint_and_is_a_kkt_point():
    assert len(CHECKS["PROBLEMS"]) == 58
    for name, entry in CHECKS["PROBLEMS"].items():
        solution = np.array(entry["solution"], float)
        equalities, inequalities = CASE.constraints(entry, solution, True)
        assert equalities and abs((equalities | inequalities).get("added", 0)) < 1e-12
        assert CHECKS["is_kkt_point"](name, solution, True), name


@pytest.mark.parametrize("formula", ["open('x')", "x1.real", "x1 +", "x9", "[x1]"])
def test_a_formula_is_arithmetic_or_refused(formula):
    with pytest.raises(ms.InputError, match="formula"):
        CASE.evaluate(formula, np.zeros(2))
