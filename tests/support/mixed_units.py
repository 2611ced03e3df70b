"""Random convex models, each of which can be stated in any units. The data is made up."""

from dataclasses import dataclass

import numpy as np
import pytest

import msplan as ms
from msplan.solvers import fallback


@dataclass
class Node:
    """Over z = (outgoing state, controls, slacks, incoming state). An outcome is the right-hand
    sides, the prices, and one entry of the matrix."""

    matrix: np.ndarray
    is_equal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    factor: np.ndarray
    sides: np.ndarray
    prices: np.ndarray
    entries: np.ndarray
    probabilities: np.ndarray


class AnyUnits:
    def __init__(self, seed, *, quadratic):
        rng = self._rng = np.random.default_rng(seed)
        self.states, self.controls, self.rows = rng.integers(1, 4, 3) + np.array([0, 1, 1])
        self.size = self.states + self.controls + 2 * self.rows
        self.initial = rng.integers(0, 3, self.states) * rng.uniform(0.5, 1.5, self.states)
        self.discount, self.sign = rng.choice([1, 0.9]), rng.choice([1, -1])
        self.risk = rng.choice([None, None, ms.risk.CVaR(tail=0.4, weight=0.5)])
        self.nodes = [self._node(t, quadratic) for t in range(rng.integers(2, 5))]

    def _node(self, t, quadratic):
        rng, free, rows = self._rng, self.states + self.controls, self.rows
        count = rng.integers(1, 4) if t else 1

        def thin(*shape):
            return rng.normal(size=shape) * (rng.random(shape) < 0.7)

        matrix = np.hstack([thin(rows, free), np.eye(rows), -np.eye(rows), thin(rows, self.states)])
        lower = np.append(-rng.integers(0, 3, free), np.zeros(2 * rows))
        upper = np.append(rng.uniform(2, 6, free), np.full(2 * rows, np.inf))
        factor = thin(rng.integers(1, 6) * quadratic, matrix.shape[1])
        factor[:, free : self.size] = 0
        penalties = np.full((count, 2 * rows), 10.0 ** rng.integers(1, 4))
        prices = np.hstack([rng.normal(size=(count, free)), penalties])
        return Node(
            matrix, rng.random(rows) < 0.6, lower, upper, factor, rng.normal(size=(count, rows)),
            prices, rng.normal(size=count), rng.dirichlet(np.full(count, 3)),
        )  # fmt: skip

    def units(self, decades):
        """What 1 in the plain model is: of each stage's variables and rows, and of money."""

        def drawn(*shape):
            return 10.0 ** self._rng.uniform(-decades, decades, shape)

        columns = drawn(len(self.nodes), self.size)
        columns[:, : self.states] = columns[0, : self.states]
        return columns, drawn(len(self.nodes), self.rows), float(drawn())

    def outcomes(self, t, units):
        node, (columns, rows, money) = self.nodes[t], units
        entries = node.entries * rows[t, 0] / columns[t, 0]
        return np.column_stack([node.sides * rows[t], node.prices * money / columns[t], entries])

    def model(self, units):
        model, n = ms.Model(len(self.nodes), discount=self.discount, risk=self.risk), self.states
        for stage, node, own, rows in zip(model.stages, self.nodes, *units[:2], strict=True):
            lower, upper, every = node.lower * own, node.upper * own, np.append(own, own[:n])
            x = stage.state(
                "x", n, lower=lower[:n], upper=upper[:n], initial=self.initial * own[:n]
            )
            y = stage.variable("y", self.size - n, lower=lower[n:], upper=upper[n:])
            z = ms.concatenate([x.outgoing, y, x.incoming])
            data = stage.random("data", self.outcomes(stage.t, units), node.probabilities)
            left = node.matrix * rows[:, None] / every @ z - data[: self.rows]
            left = left + data[-1] * x.incoming[0] * (np.arange(self.rows) == 0)
            stage.constrain([left[node.is_equal] == 0, left[~node.is_equal] <= 0])
            cost = data[self.rows : -1] @ z[: self.size]
            if len(node.factor):
                cost += units[2] * ms.sum_squares(node.factor / every @ z)
            stage.minimize(cost) if self.sign > 0 else stage.maximize(-cost)
        return model

    def findings(self, units, method, solver):
        """The bound, the simulated value and the decisions along one path, in plain units."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(fallback, "KERNEL_WORKLOAD", 0)
            policy = ms.train(self.model(units), method, solver=solver)
            value, state, decisions = ms.simulate(policy, exact=True).risk_adjusted, None, []
            for t, own in enumerate(units[0]):
                state = policy.decide(t, state, {"data": self.outcomes(t, units)[-1]})
                decisions.append(np.append(state["x"], state["y"]) / own)
        assert policy.status == "optimal", policy
        return np.array([policy.bound, policy.objective, value]) / units[2], np.array(decisions)


def assert_units_do_not_matter(seed, *, quadratic, method, solver):
    spec = AnyUnits(seed, quadratic=quadratic)
    values, decisions = spec.findings(spec.units(0), method, solver)
    rescaled = spec.findings(spec.units(6), method, solver)
    np.testing.assert_allclose(rescaled[0], values, rtol=1e-6, atol=1e-6, err_msg="values")
    # Under a curved cost, a value to within 1e-6 pins a decision only to the root of that.
    close = 1e-3 if quadratic else 1e-6
    np.testing.assert_allclose(rescaled[1], decisions, rtol=close, atol=close, err_msg="decisions")
