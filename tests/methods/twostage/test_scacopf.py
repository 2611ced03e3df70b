import pytest
from support.grids import CHALLENGE, MATPOWER, as_matpower, scacopf, write

import msplan as ms


def whole(model):
    return ms.train(model, "extensive")


@pytest.mark.parametrize(
    ("name", "switched", "value", "within"),
    [
        ("ieee14", False, 14676.95, 0.01),
        ("ieee14", True, 14676.95, 0.1),
        ("network01-500bus", False, 27564.92, 0.01),
        ("network01-500bus", True, 27545.01, 0.01),
    ],
)
def test_published_optimal_power_flows(public_data, name, switched, value, within):
    model = scacopf(str(public_data / "go-challenge-1" / name), 0, switched_shunts=switched)
    assert whole(model).objective == pytest.approx(value, abs=within)


@pytest.mark.parametrize(
    "name", ["case30", "case118", pytest.param("case300", marks=pytest.mark.slow)]
)
def test_pypowers_optimal_power_flows(tmp_path, name):
    api = pytest.importorskip("pypower.api")
    case = getattr(api, name)()
    path = write(tmp_path, {"three.m": as_matpower(case)})
    solved = api.runopf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
    assert solved["success"]
    assert whole(scacopf(str(path), 0)).objective == pytest.approx(solved["f"], rel=1e-6)


def test_both_formats_cost_the_same(tmp_path):
    paths = write(tmp_path, {"three.m": MATPOWER}), write(tmp_path, CHALLENGE)
    one, other = (whole(scacopf(str(path), 0)).objective for path in paths)
    assert one == pytest.approx(other, rel=1e-8)


def test_an_island_with_no_supply_sheds_its_load(tmp_path):
    only_the_split = CHALLENGE["case.con"].partition("CONTINGENCY UNIT")[0]
    folder = str(write(tmp_path, CHALLENGE | {"case.con": only_the_split}))
    plain, split = (whole(scacopf(folder, count, ramp=1)).objective for count in (0, 1))
    assert split - plain == pytest.approx(1000 * (90 + 90**2 + 30 + 30**2) / 2, rel=1e-6)


@pytest.mark.slow
def test_contingencies_bind_on_the_bundled_grid():
    policy, referee = ms.train(scacopf()), whole(scacopf())
    assert (policy.method, policy.status) == ("sampled-sqp", "local")
    assert policy.objective == pytest.approx(referee.objective, rel=5e-3)
    unsecured = whole(scacopf(contingencies=0)).first_stage["dispatch"]
    assert abs(policy.first_stage["dispatch"] - unsecured).max() > 100
    assert ms.simulate(policy, exact=True).mean == pytest.approx(policy.objective, rel=5e-3)


def dear_unit(folder, load=80, rating=120):
    """Made up: one unit of 200 MW at 2,000 a MWh, and a lossless line to the load."""
    text = f"""mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 {load} 20 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 90 -90 1 100 1 200 0];
mpc.branch = [1 2 0 0.1 0 {rating} {rating} {rating} 0 0 1];
mpc.gencost = [2 0 0 3 0 2000 0];
"""
    return str(write(folder, {"three.m": text}))


@pytest.mark.filterwarnings("error::msplan.ModelWarning")
def test_a_dear_unit_is_run_and_no_load_is_shed(tmp_path):
    policy = ms.train(scacopf(dear_unit(tmp_path), 0))
    assert policy.objective == pytest.approx(80 * 2000, rel=1e-8)
    assert policy.first_stage["slack_mw"] == pytest.approx(0, abs=1e-6)


def test_slack_that_cannot_be_avoided_is_reported(tmp_path):
    policy = ms.train(scacopf(dear_unit(tmp_path, load=203, rating=0), 0))
    assert policy.first_stage["slack_mw"] == pytest.approx(3, abs=1e-5)


def test_a_penalty_below_a_units_cost_is_warned_of(tmp_path):
    with pytest.warns(ms.ModelWarning, match="may shed load.*above 4,000"):
        scacopf(dear_unit(tmp_path))
    with pytest.warns(ms.ModelWarning, match="may shed load"):
        policy = ms.train(scacopf(dear_unit(tmp_path), 0, penalty=1000))
    assert policy.first_stage["dispatch"] < 79 and policy.first_stage["slack_mw"] > 1
