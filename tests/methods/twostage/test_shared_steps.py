"""The master problem, the BFGS update and the saddle escape that the methods share."""

import numpy as np
import pytest
from scipy.optimize import minimize

from msplan.lowering.program import Program
from msplan.methods.twostage.common.master import NO_GROUP, LinearCuts, MasterProblem
from msplan.methods.twostage.common.quasi_newton import damped_bfgs
from msplan.methods.twostage.common.saddles import escape_saddle

BOX = Program.of([0.3, -0.2, 0.1], lower=-2, upper=2)


def random_cuts(rng, count):
    groups = np.append(NO_GROUP, np.arange(count - 1) % 2)
    return LinearCuts(groups, rng.normal(size=(count, 3)), -rng.uniform(size=count))


def by_slsqp(cuts, root, centre):
    def room(z):
        return np.append(z[3:], 0)[cuts.groups] - cuts.intercepts - cuts.slopes @ z[:3]

    return minimize(
        lambda z: BOX.cost @ z[:3] + z[3:].sum() + np.sum((root @ (z[:3] - centre)) ** 2) / 2,
        np.zeros(5),
        method="SLSQP",
        bounds=[(-2, 2)] * 3 + [(0, None)] * 2,
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    ).fun


def test_one_master_follows_changing_cuts_and_proximal_terms():
    rng, master = np.random.default_rng(0), MasterProblem.summing(BOX, np.arange(3), 2, 0, "auto")
    for count in (3, 3, 5, 70, 4):
        cuts, root, centre = random_cuts(rng, count), rng.normal(size=(3, 3)), rng.normal(size=3)
        found = master.solve(cuts, root=root, centre=centre)
        assert found.objective == pytest.approx(by_slsqp(cuts, root, centre), abs=1e-6)
        assert len(found.cut_duals) == count


def test_fixed_and_lazy_cuts_hold_together():
    rng = np.random.default_rng(1)
    cuts, root, centre = random_cuts(rng, 12), np.array([1.0, 2, 3]), rng.normal(size=3)
    master = MasterProblem.summing(BOX, np.arange(3), 2, 0, "auto", cuts=cuts[:4], root=root)
    master.add(cuts[4:])
    least = by_slsqp(cuts, np.diag(root), centre)
    assert master.solve(centre=centre).bound == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(("seen", "wanted"), [(-3, 0.5), (0.1, 0.5), (2, 2), (50, 9), (1, 9)])
def test_a_damped_update_has_the_curvature_asked_for_and_stays_definite(seen, wanted):
    step = np.array([1.0, 0, 0])
    updated = damped_bfgs(np.eye(3) + 1, step, np.array([seen, 1.0, -2]), wanted)
    assert step @ updated @ step == pytest.approx(wanted)
    assert np.linalg.eigvalsh(updated)[0] > 0


def test_an_escape_shrinks_until_the_functions_are_defined():
    rng, radius = np.random.default_rng(0), np.ones(1)
    step = escape_saddle(lambda step: step if abs(step) < 1e-3 else None, radius, rng)
    assert 5e-4 <= abs(step) < 1e-3
    assert escape_saddle(lambda step: None, radius, rng) is None
