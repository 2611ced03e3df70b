"""DASC on stages of small blocks, whose curvature and first cuts come in closed form."""

import networkx as nx
import numpy as np
import pytest
from support import quadratic_models as models

import msplan as ms
from msplan.lowering import curvature
from msplan.methods.sddp import initial_cuts, initialisation


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize(
    ("build", "risk", "options"),
    [
        (models.fund, None, {}),
        (models.fund, ms.risk.CVaR(tail=0.5, weight=0.5), {}),
        (models.fund, None, {"multi_cut": True}),
        (models.factory, ms.risk.WorstCase(), {}),
    ],
)
def test_blocks_need_no_dense_algebra_and_no_solve_to_start(monkeypatch, build, risk, options):
    model = build(24, 3, 2, 1, **({"risk": risk} if risk else {}))
    optimum = ms.train(model, "extensive").objective
    forbid(monkeypatch, curvature, "curvatures")
    forbid(monkeypatch, initial_cuts, "_by_solving")
    forbid(monkeypatch, initialisation, "lower_bounds")
    policy = ms.train(model, "dasc", gap=1e-5, **options)
    assert policy.bound == pytest.approx(optimum, rel=1e-5)
    assert policy.log.bound.max() <= optimum + 1e-7 * abs(optimum)


def dense_chase(stages):
    rng, model = np.random.default_rng(0), ms.Model(stages)
    mixing = rng.normal(size=(4, 4))
    for stage in model.stages:
        x = stage.state("x", 4, lower=-1, upper=1, initial=1)
        miss = x.outgoing - mixing @ x.incoming - stage.random("drift", [-1, 1 + stage.t / 100])
        stage.minimize(ms.sum_squares(miss) + ms.sum_squares(x.incoming))
    return model


def test_a_modulus_that_single_squares_give_is_not_derived(monkeypatch):
    optimum = ms.train(dense_chase(3), "extensive").objective
    forbid(monkeypatch, curvature, "curvatures")
    policy = ms.train(dense_chase(3), "dasc", modulus=2)
    assert policy.bound == pytest.approx(optimum, rel=1e-6)
    assert not policy.notes


@pytest.mark.parametrize(("options", "count"), [({}, 3), ({"curvature": "scalar"}, 1)])
def test_no_dense_curvature_is_derived_twice(monkeypatch, options, count):
    calls, derive = [], curvature.curvatures
    monkeypatch.setattr(curvature, "curvatures", lambda *a, **k: calls.append(1) or derive(*a, **k))
    method = "dasc" if options else "auto"
    assert ms.train(dense_chase(4), method, iterations=1, **options).method == "dasc"
    assert len(calls) == count


def test_a_last_stage_with_no_state_and_no_variables():
    model = ms.Model(3)
    for stage in model.stages[:2]:
        x = stage.state("x", lower=-5, upper=5, initial=1)
        stage.minimize((x.outgoing - x.incoming - stage.random("w", [0, 1])) ** 2 + x.outgoing**2)
    model.stages[2].minimize(model.stages[2].random("fee", [1, 2]))
    assert ms.train(model, "dasc", iterations=10).bound == pytest.approx(3.525)


def test_a_closed_form_cut_is_never_given_the_dense_curvature():
    graph = nx.DiGraph()
    arcs = [("run", "run", 0.5), ("run", "close", 0.5), ("close", "end", 1)]
    graph.add_weighted_edges_from(arcs, "probability")
    risk = ms.risk.CVaR(tail=0.5, weight=0.5)
    model = ms.Model(ms.Graph.from_networkx(graph, "run"), discount=0.9, risk=risk)
    for stage, node in zip(model.stages, model.graph.nodes, strict=True):
        x = stage.state("x", lower=0, upper=5)
        if node.name == "end":
            stage.constrain([x.outgoing == 3, x.outgoing == x.incoming])
            stage.minimize(x.outgoing**2 + stage.random("fee", [0, 1]))
        else:
            stage.minimize((x.outgoing - 3) ** 2)
    optimum = 0.9 * 0.75 * (0.9 * 9.75) / (1 - 0.9 * 0.25)
    assert ms.train(model, "dasc", iterations=30).bound == pytest.approx(optimum)
