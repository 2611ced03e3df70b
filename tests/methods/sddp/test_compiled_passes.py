"""The compiled passes make the cuts that the Python statement of the algorithm makes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import known
from support.like_nodes import like_nodes
from support.random_models import RandomModel

import msplan as ms
from msplan.core import like_subproblems
from msplan.methods.sddp import backward_pass, worker
from msplan.solvers import fallback


def trained(model, method, *, compiled, iterations=8):
    """The policy, and how many backward steps Python took."""
    steps, refine = [], backward_pass.refine
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fallback, "KERNEL_WORKLOAD", 0)
        patch.setattr(worker, "KERNEL_WORKLOAD", 0 if compiled else np.inf)
        patch.setattr(backward_pass, "refine", lambda *step: (steps.append(1), refine(*step))[1])
        return ms.train(model, method, iterations=iterations, multi_cut=False), len(steps)


def assert_same_run(model, method="sddp", *, all_compiled=True, **options):
    (fast, few), (plain, many) = (trained(model, method, compiled=c, **options) for c in (1, 0))
    assert few == 0 if all_compiled else 0 < few < many
    columns = ["bound", "simulated"]
    np.testing.assert_allclose(fast.log[columns], plain.log[columns], rtol=1e-8, atol=1e-8)
    for node, one in fast._run.result.costs_to_go.items():
        other = plain._run.result.costs_to_go[node]
        for state in np.random.default_rng(0).uniform(0, 3, (5, one.states)):
            assert one.value(state) == pytest.approx(other.value(state), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", ["sddp", "dasc"])
@settings(max_examples=10)
@given(st.integers(0, 2**31), st.booleans(), st.booleans())
def test_random_models(method, seed, markov, risky):
    spec = RandomModel(seed, quadratic=method == "dasc", markov=markov, risky=risky)
    spec.boxed = True
    assert_same_run(spec.model(), method, iterations=4)


@pytest.mark.parametrize("risk", [None, ms.risk.WorstCase(), ms.risk.CVaR(tail=0.3, weight=0.5)])
def test_a_chain_whose_cuts_outgrow_their_room(risk):
    assert_same_run(known.regulator(6, risk=risk), iterations=24)


def test_a_lattice_with_absent_arcs():
    assert_same_run(known.price_battery(hours=8, nodes=7)[0])


@pytest.mark.parametrize("seed", range(3))
def test_like_nodes_that_differ_in_every_kind_of_number(seed, monkeypatch):
    monkeypatch.setattr(like_subproblems, "_MOST_MEMBERS", 4)
    assert_same_run(like_nodes(seed, stages=5), iterations=20)


def test_like_nodes_get_no_python_solver_each(monkeypatch):
    built, build = [], fallback.SolverSpec.build
    monkeypatch.setattr(fallback.SolverSpec, "build", lambda *x: (built.append(1), build(*x))[1])
    trained(known.price_battery(hours=30, nodes=3)[0], "sddp", compiled=True)
    assert len(built) < 10


def test_an_endless_horizon():
    assert_same_run(known.stationary_hydro())


def test_python_takes_the_steps_that_meet_an_infeasible_child():
    model = ms.Model(4)
    for stage in model.stages:
        stock, made = (
            stage.state("stock", lower=0, initial=0),
            stage.variable("made", upper=5, lower=0),
        )
        demand = stage.random("demand", [1, 9] if stage.t == 3 else [1, 2])
        stage.constrain(stock.outgoing == stock.incoming + made - demand)
        stage.minimize((1 + stage.t % 2) * made + 0.3 * stock.outgoing)
    assert_same_run(model, all_compiled=False)
