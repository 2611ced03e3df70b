"""Other people's problems, by sddp, against their published values."""

import pytest

import msplan as ms

pytestmark = pytest.mark.filterwarnings("ignore::msplan.ModelWarning")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("smps/lands/lands.sto", 381.853333),
        ("smps/lands/lands-blocks.sto", 381.853333),
        ("smps/lands-3stage/lands-indep.sto", 719.2066667),
        ("smps/lands-3stage/lands-dep.sto", 722.5836667),
        ("sof/electric.sof.json", 381.8533),
        ("sof/news_vendor.sof.json", 5),
        pytest.param("smps/pgp2/pgp2.sto", 447.324345, marks=slow),
        pytest.param("smps/baa99/baa99.sto", -238.778298, marks=slow),
        pytest.param("smps/pltexp/pltexpa-3-6.sto", -13.969368, marks=slow),
        pytest.param("smps/pltexp/pltexpa-3-16.sto", -14.267458, marks=slow),
        pytest.param("smps/sgpf/sgpf5y-3.sto", -3027.6035, marks=slow),
        pytest.param("smps/stormg2/stormg2-8.sto", 15535235.73, marks=slow),
        pytest.param("smps/stormg2/stormg2-27.sto", 15508982.31, marks=slow),
        pytest.param("smps/stormg2/stormg2-125.sto", 15512091.18, marks=slow),
    ],
)
def test_the_value_is_reached_also_after_a_round_trip(public_data, tmp_path, name, value):
    model = ms.read_model(public_data / name)
    ms.write_model(model, tmp_path / "again.sof.json.gz")
    for each in (model, ms.read_model(tmp_path / "again.sof.json.gz")):
        policy = ms.train(each, "sddp")
        assert (policy.bound, policy.objective) == pytest.approx((value, value), rel=1e-6)


@slow
@pytest.mark.parametrize(
    ("name", "samples", "paths", "value", "width"),
    [
        ("20term/20.sto", 50, 2000, 254_305, 0.01),
        ("ssn/ssn.sto", 1000, 8000, 9.9, 0.12),
        ("storm/storm.sto", 50, 2000, 15_498_700, 0.005),
    ],
)
def test_a_sampled_problem_brackets_its_estimate(public_data, name, samples, paths, value, width):
    """A sample's optimum is low on average, and its decision does no better than the best."""
    model = ms.read_model(public_data / "smps" / name, samples=samples)
    policy = ms.train(model, "sddp")
    high = ms.simulate(policy, paths=paths).interval[1]
    assert policy.status == "optimal"
    assert policy.bound <= value * (1 + width / 10) and value <= high
    assert high - policy.bound <= width * value


@slow
@pytest.mark.parametrize("name", ["20term/20.sto", "ssn/ssn.sto", "storm/storm.sto"])
def test_a_samples_optimum_is_that_of_its_extensive_form(public_data, name):
    model = ms.read_model(public_data / "smps" / name, samples=20)
    policy, optimum = ms.train(model, "sddp"), ms.train(model, "extensive").objective
    assert (policy.bound, policy.objective) == pytest.approx((optimum, optimum), rel=1e-7)
