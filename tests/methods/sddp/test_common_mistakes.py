"""Small models for the kinds of trouble that users of such tools run into."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from support import known

import msplan as ms
from msplan.methods.sddp import algorithm


def single(objective, **bounds):
    model = ms.Model(1)
    stage = model.stages[0]
    stage.minimize(objective(stage, stage.variable("x", 2, **bounds)))
    return model


def test_an_infeasible_stage_is_named_with_its_conflict_and_saved():
    model = ms.Model(2)
    for stage in model.stages:
        stock = stage.state("stock", lower=0, upper=9, initial=4)
        stage.constrain(stock.outgoing == stock.incoming, name="keep")
    supply = stage.variable("supply", lower=0, upper=5)
    stage.constrain(supply == stage.random("demand", [3, 7]), name="meet")
    with pytest.raises(ms.InfeasibleError) as caught:
        ms.train(model)
    message = str(caught.value)
    assert caught.value.exit_code == 3
    for part in ("Stage 1", "demand = 7", "stock = 4", "in conflict: row meet; supply <= 5\n"):
        assert part in message
    assert "meet" in Path(message.rpartition("saved as ")[2]).read_text()


def test_infeasibility_that_only_shows_through_earlier_stages():
    model = ms.Model(3)
    for stage in model.stages:
        stock = stage.state("stock", lower=0, initial=0)
        demand = stage.random("demand", [1, 9] if stage.t == 2 else [1])
        made = stage.variable("made", lower=0, upper=3)
        stage.constrain(stock.outgoing == stock.incoming + made - demand, name="balance")
    with pytest.raises(ms.InfeasibleError, match=r"(?s)Stage 2 .*demand = 9.*row balance"):
        ms.train(model)


def test_an_unbounded_model_names_what_runs_away():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("bought", lower=0).outgoing)
    second.minimize(-2 * second.state("bought").incoming)
    with pytest.raises(ms.UnboundedError, match="Stage 0 is unbounded"):
        ms.train(model)
    with pytest.raises(ms.UnboundedError, match=r"grows without limit: x\[1\]"):
        ms.train(single(lambda stage, x: x[0] - x[1], lower=0))


def test_a_cost_to_go_with_no_floor_and_a_state_with_no_bounds():
    model = ms.Model(3)
    first, second, third = model.stages
    first.minimize(first.state("x").outgoing)
    x = second.state("x")
    second.constrain(x.outgoing == x.incoming)
    x = third.state("x").incoming
    third.minimize(ms.maximum(-3 * x, -0.5 * x - third.random("w", [2500, 5000])))
    assert ms.train(model).bound == pytest.approx(ms.train(model, "extensive").bound)


def trade(bound):
    model = ms.Model(2, bound=bound)
    buy, sell = model.stages
    buy.minimize(buy.state("x", lower=1, upper=10).outgoing)
    sold = sell.variable("sold", lower=0, upper=5)
    sell.constrain(sold <= sell.state("x").incoming)
    sell.minimize(-3 * sold)
    return model


def test_a_wrong_bound_is_found_out():
    with pytest.raises(ms.InputError, match="future cost broke the bound"):
        ms.train(trade(0))
    assert ms.train(trade(None)).bound == ms.train(trade(-15)).bound == pytest.approx(-10)


def test_an_endless_horizon_takes_the_users_bound_only_where_it_needs_one():
    def model(bound):
        endless = ms.Model(ms.Graph.cyclic(1), discount=0.5, bound=bound)
        x = endless.stages[0].state("x", initial=1)
        endless.stages[0].constrain(x.outgoing == 1)
        endless.stages[0].minimize(-x.incoming)
        return endless

    with pytest.raises(ms.InputError, match="bound="):
        ms.train(model(None))
    with pytest.raises(ms.InputError, match="broke the model's bound"):
        ms.train(model(0))
    policy = ms.train(model(-100))
    assert policy.bound == pytest.approx(-2)
    assert "rests on yours" in policy.notes[0]


def test_an_impossible_outcome_is_not_the_worst_case():
    by_outcome = ms.Model(2, risk=ms.risk.WorstCase())
    by_outcome.stages[1].minimize(by_outcome.stages[1].random("cost", [1, 1000], [1, 0]))
    by_node = ms.Model(ms.Graph.markov([[[1]], [[1, 0]]]), risk=ms.risk.WorstCase())
    by_node.stages[1].minimize(1)
    by_node.stages[2].minimize(1000)
    assert ms.train(by_outcome).bound == ms.train(by_node).bound == 1


def test_nodes_with_other_probabilities_get_other_cuts():
    model = ms.Model(ms.Graph.markov([[[0.5, 0.5]], [[1, 0], [0.5, 0.5]]]))
    model.stages[2].minimize(2)
    model.stages[3].minimize(6)
    assert ms.train(model).bound == pytest.approx(3)


def test_a_networkx_graph_with_paths_of_unequal_length():
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("a", "b", 0.5), ("a", "c", 0.5), ("b", "c", 1)], "probability")
    model = known.reservoir(ms.Graph.from_networkx(graph), discount=0.9)
    policy, referee = ms.train(model), ms.train(model, "extensive")
    assert policy.bound == pytest.approx(referee.bound)
    assert ms.simulate(policy, exact=True).mean == pytest.approx(referee.bound)


def test_a_gap_that_cuts_cannot_close_is_explained():
    model = ms.Model(2)
    first, second = model.stages
    first.constrain(first.state("x", lower=0, upper=1).outgoing == 0.6)
    y = second.variable("y", lower=0, upper=1, integer=True)
    second.constrain(y >= second.state("x").incoming)
    second.minimize(y)
    policy = ms.train(model, "sddp")
    assert (policy.bound, policy.objective) == pytest.approx((0.6, 1))
    assert policy.status == "stalled"
    assert "not shown to be optimal" in policy.notes[0]


def test_binary_states_are_kept_from_what_only_integers_forbid():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(-first.state("on", 3, lower=0, upper=1, integer=True).outgoing @ [3, 2, 1])
    pairs = second.variable("pairs", integer=True)
    second.constrain(2 * pairs == second.state("on", 3).incoming.sum())
    assert ms.train(model).objective == pytest.approx(-5)


@pytest.mark.parametrize(("seen_first", "cost"), [(True, 3), (False, 4)])
def test_when_demand_is_seen(seen_first, cost):
    model = ms.Model(1 if seen_first else 2)
    first, last = model.stages[0], model.stages[-1]
    made = first.state("made", lower=0).outgoing
    short = ms.maximum(
        last.random("demand", [2, 4]) - (made if seen_first else last.state("made").incoming), 0
    )
    first.minimize(made + 5 * short if seen_first else made)
    if not seen_first:
        last.minimize(5 * short)
    assert ms.train(model).bound == pytest.approx(cost)


@pytest.mark.parametrize("iterations", [30, 1000])
@pytest.mark.filterwarnings("error")
def test_large_volumes_give_the_right_value_and_need_no_warning(iterations):
    policy = ms.train(known.reservoir(scale=1e6), iterations=iterations)
    assert policy.bound == pytest.approx(8333.333333e6, rel=1e-6)


@pytest.mark.parametrize("iterations", [30, 1000])
def test_a_huge_penalty_gives_the_right_value_and_a_warning(iterations):
    model = ms.Model(3)
    for stage in model.stages:
        volume = stage.state("volume", lower=0, upper=200, initial=200)
        hydro, spill, thermal, unmet = stage.variable("x", 4, lower=0)
        inflow = stage.random("inflow", [0, 50, 100])
        stage.constrain(volume.outgoing == volume.incoming + inflow - hydro - spill)
        stage.constrain(hydro + thermal + unmet == 150)
        stage.minimize(50 * (stage.t + 1) * thermal + 1e9 * unmet)
    with pytest.warns(ms.ModelWarning, match=r"scaling: the costs reach 1e\+09 at x\[3\]"):
        policy = ms.train(model, iterations=iterations)
    assert policy.bound == pytest.approx(8333.333333, rel=1e-6)


def test_an_indefinite_cost_is_refused():
    model = single(lambda s, x: x[0] ** 2 + 4 * x[0] * x[1] + x[1] ** 2, lower=-1, upper=1)
    with pytest.raises(
        ms.ModelError, match=r"is not convex.*test_common_mistakes.py.*Use the method"
    ):
        ms.train(model, "sddp", assume_convex=True)


def test_a_nonconvex_quadratic_model_gets_a_local_solution_from_its_start():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(-(first.state("x", lower=-1, upper=2, start=-0.5).outgoing ** 2))
    y = second.variable("y", lower=-1, upper=1, start=0.5)
    second.minimize(-second.random("w", [1, 3]) * y**2)
    policy = ms.train(model, "extensive")
    assert (policy.status, policy.bound) == ("local", None)
    assert policy.objective == pytest.approx(-3)
    assert ms.simulate(policy, exact=True).mean == pytest.approx(-3)


def test_slight_curvature_leaves_the_dual_unbiased():
    def objective(stage, x):
        stage.constrain(x.sum() == 2000, name="total")
        return 1e-6 * ms.sum_squares(x)

    table = ms.simulate(ms.train(single(objective)), exact=True).table
    assert table[table.kind == "dual"].value.item() == pytest.approx(0.002, rel=1e-6)


def test_an_unused_variable_and_an_empty_row():
    def objective(stage, x):
        stage.variable("free")
        stage.constrain(0 * x[0] <= 1)
        return x[0] ** 2 / 2 + x[0]

    assert ms.train(single(objective, lower=-10, upper=10)).bound == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("build", "value"), [(known.climate, 8072.916667), (known.regulator, 543 / 130)]
)
def test_the_bound_never_falls_and_never_passes_the_optimum(build, value, monkeypatch):
    # The log holds the best bound so far, so this watches each iteration's own.
    found, calculate = [], algorithm.calculate_bound

    def watched(worker):
        found.append(worker.setup.model.units.cost * (bound := calculate(worker)).value)
        return bound

    monkeypatch.setattr(algorithm, "calculate_bound", watched)
    ms.train(build(), "sddp", iterations=400)
    assert len(found) == 400
    assert np.diff(found).min() >= -1e-9 * value
    assert value * (1 - 1e-6) <= found[-1] <= max(found) <= value * (1 + 1e-9)
