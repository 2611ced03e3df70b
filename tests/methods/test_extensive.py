"""The extensive form of made-up trees, against referees that share no code with it."""

import numpy as np
import pytest
from scipy.optimize import linprog

import msplan as ms
from msplan.core.extensive_form import ExtensiveForm
from msplan.lowering.model import LoweredModel
from msplan.model.model import define
from msplan.scenarios.nodes import Node

DISCOUNT = 0.9
MEASURES = [
    ms.risk.Expectation(),
    ms.risk.WorstCase(),
    ms.risk.CVaR(tail=0.3),
    ms.risk.CVaR(tail=0.4, weight=0.5),
    ms.risk.CVaR(tail=0.2, weight=0.0),
    ms.risk.CVaR(tail=1.0, weight=0.5),
]


def ragged_graph(rng):
    """Nodes share children, and some paths end early."""
    starts, nodes = [0, 2, 5, 7, 9], []
    for t in range(4):
        for regime in range(starts[t + 1] - starts[t]):
            later = range(starts[t + 1], starts[t + 2]) if t < 3 else []
            children = [child for child in later if regime == 0 or rng.random() < 0.6]
            chances = rng.dirichlet(np.ones(len(children))).tolist()
            nodes.append(Node(t, regime, None, tuple(zip(children, chances, strict=True))))
    return ms.Graph(tuple(nodes), ((0, 0.3), (1, 0.7)))


def shop(seed):
    """A model with random prices, demands and bounds, and its outcomes at each node."""
    rng = np.random.default_rng(seed)
    model, tables = ms.Model(ragged_graph(rng), discount=DISCOUNT), []
    for stage in model.stages:
        count = rng.integers(1, 3)
        tables.append((rng.uniform(1, 4, (count, 3)), rng.dirichlet(np.ones(count))))
        price, demand, most = stage.random("data", *tables[-1])
        stock = stage.state("stock", initial=1, lower=0, upper=5)
        buy, short = stage.variable("buy", lower=0, upper=most), stage.variable("short", lower=0)
        stage.constrain(stock.outgoing == stock.incoming + buy + short - demand)
        stage.constrain(short <= 4)
        stage.constrain(buy + short >= 0.5)
        stage.minimize(price * buy + 6 * short + 1)
        stage.risk = MEASURES[rng.integers(len(MEASURES))]
    return model, tables


def shop_value(model, tables):
    """One LP, written by recursion, with a variable for the value of each node of the tree."""
    bounds, rows = [(1, 1)], []

    def new(lower=None, upper=None):
        bounds.append((lower, upper))
        return len(bounds) - 1

    def values(arcs, incoming):
        return [
            (value(node, outcome, incoming), p * q)
            for node, p in arcs
            for outcome, q in zip(*tables[node], strict=True)
        ]

    def value(node, outcome, incoming):
        price, demand, most = outcome
        stock, buy, short, own, later = new(0, 5), new(0, most), new(0, 4), new(), new(0)
        for sign in (1, -1):
            rows.append(({incoming: sign, buy: sign, short: sign, stock: -sign}, sign * demand))
        rows.append(({buy: -1, short: -1}, -0.5))
        rows.append(({buy: price, short: 6, later: DISCOUNT, own: -1}, -1))
        measure, below = model.stages[node].risk, values(model.graph.nodes[node].children, stock)
        if isinstance(measure, ms.risk.WorstCase):
            rows.extend(({child: 1, later: -1}, 0) for child, _ in below)
        elif below:
            weight, tail = getattr(measure, "weight", 0), getattr(measure, "tail", 1)
            level = new()
            total = {level: weight, later: -1}
            for child, p in below:
                excess = new(0)
                rows.append(({child: 1, level: -1, excess: -1}, 0))
                total |= {child: (1 - weight) * p, excess: weight * p / tail}
            rows.append((total, 0))
        return own

    first = dict(values(model.graph.root, 0))
    matrix = np.zeros((len(rows) + 1, len(bounds)))
    for at, terms in enumerate([first, *(terms for terms, _ in rows)]):
        matrix[at, list(terms)] = list(terms.values())
    return linprog(matrix[0], matrix[1:], [side for _, side in rows], bounds=bounds).fun


@pytest.mark.filterwarnings("ignore:The risk measure")
@pytest.mark.parametrize("seed", range(6))
def test_a_ragged_tree_with_a_measure_at_each_node(seed, tmp_path):
    model, tables = shop(seed)
    right = pytest.approx(shop_value(model, tables), rel=1e-8)
    assert ms.train(model, method="extensive").bound == right
    ms.write_model(model, tmp_path / "tree.mps")
    assert ms.train(ms.read_model(tmp_path / "tree.mps"), method="extensive").bound == right


def test_nested_entropic_risk_of_independent_costs_is_their_sum():
    costs, chances, aversions = np.array([1.0, 2.0, 5.0]), [0.5, 0.3, 0.2], [0.3, 0.8, 0.5]
    model = ms.Model(4)
    for stage in model.stages:
        least = stage.random("least", costs, chances) if stage.t else 0
        stage.minimize(stage.variable("x", lower=least))
    for stage, aversion in zip(model.stages, aversions, strict=False):
        stage.risk = ms.risk.Entropic(aversion=aversion)
    right = sum(np.log(chances @ np.exp(aversion * costs)) / aversion for aversion in aversions)
    assert ms.train(model, method="extensive").bound == pytest.approx(right, rel=1e-6)


def comb(depth, chance):
    """At each stage the path goes on with this chance, and otherwise ends in a leaf."""
    nodes = [Node(0, 0, None, ((1, chance), (2, 1 - chance)))]
    for t in range(1, depth):
        arcs = ((2 * t + 1, chance), (2 * t + 2, 1 - chance)) if t < depth - 1 else ()
        nodes += [Node(t, 0, None, arcs), Node(t, 1, None, ())]
    return ms.Graph(tuple(nodes), ((0, 1.0),))


def investor(graph, prize=lambda stage: 1.0, risk=None):
    """Wealth is split between two assets. Returns the model, and its value by recursion."""
    model = ms.Model(graph, risk=risk)
    returns = np.random.default_rng(0).uniform(0.8, 1.25, (len(graph.nodes), 2))
    worth = np.zeros(len(graph.nodes))  # Of a unit of wealth.
    for number, stage in reversed(list(enumerate(model.stages))):
        held = stage.state("held", 2, initial=0.5, lower=0)
        stage.constrain(held.outgoing.sum() == returns[number] @ held.incoming)
        if arcs := graph.nodes[number].children:
            worth[number] = sum(p * worth[child] * returns[child] for child, p in arcs).max()
        else:
            worth[number] = prize(stage)
            stage.maximize(prize(stage) * held.outgoing.sum())
    return model, worth[0] * returns[0].mean()


@pytest.mark.filterwarnings("ignore:Poor scaling")
@pytest.mark.parametrize("is_prized", [False, True])
@pytest.mark.parametrize(("depth", "chance"), [(60, 0.5), (12, 0.01), (4, 1e-9), (150, 0.9)])
def test_a_deep_or_lopsided_tree(depth, chance, is_prized):
    """With prizes, each leaf matters as much as any other, however rare it is."""
    model, right = investor(comb(depth, chance), lambda stage: chance ** -(stage.t * is_prized))
    policy = ms.train(model, method="extensive")
    assert policy.status == "optimal"
    assert policy.bound == pytest.approx(right, rel=1e-7)


@pytest.mark.slow
def test_a_chain_longer_than_the_recursion_limit():
    model = ms.Model(1200)
    for stage in model.stages:
        total = stage.state("total", initial=0)
        stage.constrain(total.outgoing >= total.incoming + 1)
        stage.minimize(total.outgoing)
    assert ms.train(model, method="extensive").bound == pytest.approx(1200 * 1201 / 2)


def test_nested_risk_keeps_the_entries_in_step_with_the_nodes():
    def entries(depth):
        model, _ = investor(comb(depth, 0.5), risk=ms.risk.CVaR(tail=0.5, weight=0.1))
        return ExtensiveForm(LoweredModel(define(model))).lowered(0).program.matrix.nnz

    assert entries(80) < 2.1 * entries(40)


def test_a_linear_tree_is_lowered_only_as_a_whole():
    model = LoweredModel(define(investor(comb(5, 0.5))[0]))
    form = ExtensiveForm(model)
    form.lowered(0)
    assert form.is_convex
    assert "stages" not in vars(model)


def test_foresight_keeps_random_bounds_and_the_discount():
    model = ms.Model(3, discount=DISCOUNT)
    for stage in model.stages:
        stock = stage.state("stock", initial=0, lower=0)
        least = stage.random("least", [0, 2]) if stage.t == 2 else 0
        most = stage.random("most", [1, 3]) if stage.t == 1 else 5
        use, buy = stage.variable("use", lower=least), stage.variable("buy", lower=0, upper=most)
        stage.constrain(stock.outgoing == stock.incoming + buy - use)
        stage.minimize([2, 1, 10][stage.t] * buy)
    found = ms.information(ms.train(model, method="extensive"), exact=True)
    assert found.foresight == pytest.approx(((2 + DISCOUNT) + 2 * DISCOUNT) / 4)
