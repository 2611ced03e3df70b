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
