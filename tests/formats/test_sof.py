"""StochOptFormat: values worked out by hand, and models that are written and read back."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support.sof_samples import SHOP, VALUE, affine, bounded, chain

import msplan as ms
from msplan.model.model import define


def read(tmp_path, content, **settings):
    path = tmp_path / "model.sof.json"
    path.write_text(json.dumps(content))
    return ms.read_model(path, **settings)


def solved(model, method="extensive", **settings):
    return ms.train(model, method, **settings).objective


def test_a_file_keeps_its_names_and_reaches_its_value(tmp_path):
    policy = ms.train(read(tmp_path, SHOP), "sddp")
    assert policy.bound == pytest.approx(VALUE)
    assert policy.first_stage["stock"] == pytest.approx(2)
    assert policy.decide(1, {"stock": 1}, {"demand": 4})["buy"] == pytest.approx(3)


def as_sddp_jl_writes(minor=0, major=1):
    """It names the root, lists its cost-to-go variable, and gives each node a realization."""
    content = copy.deepcopy(SHOP) | {"version": {"major": major, "minor": minor}}
    content["root"]["name"] = "0"
    content["nodes"]["now"]["realizations"] = [{"probability": 1.0, "support": {}}]
    for one in content["subproblems"].values():
        one["subproblem"]["name"] = "MathOptFormat Model"
        one["subproblem"]["variables"].append({"name": "x3"})
        one["subproblem"]["constraints"].append(bounded("x3", "GreaterThan", lower=7))
    return content


def test_what_sddp_jl_writes_and_wrote(tmp_path):
    oldest = as_sddp_jl_writes(2, 0)
    oldest["root"]["state_variables"] = {"stock": {"initial_value": 0}}
    for content in (as_sddp_jl_writes(), as_sddp_jl_writes(3, 0), oldest):
        assert solved(read(tmp_path, content)) == pytest.approx(VALUE)


def test_an_incoming_state_that_was_left_fixed_is_set_by_each_solve(tmp_path):
    content = as_sddp_jl_writes()
    content["subproblems"]["sell"]["subproblem"]["constraints"] += [
        bounded("had", "EqualTo", value=0)
    ]
    with pytest.warns(ms.ModelWarning, match="'had' is an incoming state"):
        assert solved(read(tmp_path, content)) == pytest.approx(VALUE)


def test_whole_numbers_may_have_a_point_and_remarks_are_ignored_aloud(tmp_path):
    content = json.loads(json.dumps(SHOP), parse_int=float) | {"remarks": "made up"}
    with pytest.warns(ms.ModelWarning, match="model.sof.json: the key 'remarks'.*ignored"):
        assert solved(read(tmp_path, content)) == pytest.approx(VALUE)


def test_an_outgoing_state_may_be_a_random(tmp_path):
    content = as_sddp_jl_writes()
    content["subproblems"]["order"]["random_variables"] = ["out"]
    content["nodes"]["now"]["realizations"] = [
        {"probability": 0.5, "support": {"out": stock}} for stock in (1, 6)
    ]
    assert solved(read(tmp_path, content)) == pytest.approx(3.5 + 0.5 * 5 * (0.9 + 0.35))


@pytest.mark.filterwarnings("ignore:.*read as Western European")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_may_be_in_another_encoding(tmp_path, encoding):
    path = tmp_path / "model.sof.json"
    path.write_text(json.dumps(SHOP).replace("stock", "dépôt €"), encoding)
    assert ms.train(ms.read_model(path)).first_stage["dépôt €"] == pytest.approx(2)


SQUARE = {"variable_1": "buy", "variable_2": "buy", "coefficient": 2}
PRICED = {"variable_1": "buy", "variable_2": "demand", "coefficient": 1}
QUADRATIC = {"type": "ScalarQuadraticFunction", "affine_terms": [], "constant": 1}
LISTED = [
    {"type": "^", "args": [{"type": "variable", "name": "buy"}, {"type": "real", "value": 2}]}
]
HALF = {"type": "/", "args": [{"type": "node", "index": 1}, 2]}


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (QUADRATIC | {"quadratic_terms": [SQUARE]}, 1 + 0.9 * 0.25 + 0.1 * 9),
        (QUADRATIC | {"quadratic_terms": [PRICED]}, 1 + 0.9 * 0.5 * 2 + 0.1 * 3 * 4.5),
        ({"type": "ScalarNonlinearFunction", "root": HALF, "node_list": LISTED}, 1.125 / 2),
    ],
)
def test_functions_follow_the_formats_conventions(tmp_path, function, expected):
    content = copy.deepcopy(SHOP)
    first, second = (one["subproblem"] for one in content["subproblems"].values())
    first["constraints"].append(bounded("out", "Interval", lower=1.5, upper=1.5))
    second["objective"]["function"] = function
    assert solved(read(tmp_path, content)) == pytest.approx(1.5 + expected)


def test_integer_and_vector_sets(tmp_path):
    content = copy.deepcopy(SHOP)
    second = content["subproblems"]["sell"]["subproblem"]
    terms = [
        {"output_index": 1, "scalar_term": t} for t in second["constraints"][0]["function"]["terms"]
    ]
    functions = [
        {"type": "VectorAffineFunction", "terms": terms, "constants": [0]},
        {"type": "VectorOfVariables", "variables": ["buy"]},
    ]
    region = {"type": "Nonnegatives", "dimension": 1}
    second["constraints"] = [{"function": f, "set": region} for f in functions]
    second["constraints"].append(bounded("buy", "Integer"))
    assert solved(read(tmp_path, content)) == pytest.approx(2 + 0.5 * 3)


def value_of_chain(definition):
    """The stages' costs are constants, so the value solves one linear system."""
    arcs = np.zeros((len(definition.stages),) * 2)
    for number, node in enumerate(definition.graph.nodes):
        for child, probability in node.children:
            arcs[number, child] = definition.discounts[number] * probability
    costs = [stage.cost[0, 0] for stage in definition.stages]
    values = np.linalg.solve(np.eye(len(arcs)) - arcs, costs)
    return sum(probability * values[node] for node, probability in definition.graph.root)


@pytest.mark.filterwarnings("ignore::msplan.ModelWarning")
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32), size=st.integers(1, 5))
def test_any_pattern_of_discounts_keeps_its_value(tmp_path, seed, size):
    rng = np.random.default_rng(seed)
    arcs = rng.random((size, size)) * (rng.random((size, size)) < 0.5)
    arcs *= (rng.choice([1, 1, 0.9, 0.5], size) / arcs.sum(axis=1).clip(1e-9))[:, None]
    root, costs = rng.dirichlet(np.ones(size)) * rng.choice([1, 0.8]), rng.random(size)
    content = chain(root, arcs, costs)
    if np.abs(np.linalg.eigvals(arcs)).max() > 1 - 1e-9:
        with pytest.raises(ms.InputError, match="never ends"):
            read(tmp_path, content)
        return
    expected = root @ np.linalg.solve(np.eye(size) - arcs, costs)
    assert value_of_chain(define(read(tmp_path, content))) == pytest.approx(expected, rel=1e-8)


def test_a_cycle_that_discounts_once_a_year_stays_a_plain_cycle(tmp_path):
    arcs = np.eye(3, k=1) + 0.5 * np.eye(3, k=-2)
    model = read(tmp_path, chain([1, 0, 0], arcs, [1, 2, 3]))
    assert [stage.discount for stage in model.stages] == [1, 1, 0.5]
    assert ms.train(model, "sddp", iterations=40).bound == pytest.approx(12)


@pytest.mark.parametrize("again", [0, 0.5])
def test_stages_that_discount_unlike_train_to_their_value(tmp_path, again):
    """A certain first round, a sale with probability 0.8, and then perhaps a new round."""
    content = copy.deepcopy(SHOP)
    content["nodes"]["open"] = {"subproblem": "order", "successors": {"now": 1}}
    content["root"]["successors"] = {"open": 1}
    content["nodes"]["now"]["successors"] = {"later": 0.8}
    content["nodes"]["later"]["successors"] = {"now": again}
    one_round = 2 + 0.8 * 0.1 * 2.5 * 5
    policy = ms.train(read(tmp_path, content, bound=-1), "sddp", iterations=40)
    assert policy.bound == pytest.approx(one_round / (1 - 0.8 * again))


def edited(*keys, value):
    content = part = copy.deepcopy(SHOP)
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    return content


SELL = ("subproblems", "sell", "subproblem")
LOOP = {"type": "node", "index": 1}


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (edited("version", "minor", value=1), "StochOptFormat 1.1 is not supported"),
        (
            {"version": {"major": 0, "minor": 1}, "root": {}, "nodes": {}, "edges": []},
            "StochOptFormat 0.1 is not supported",
        ),
        (edited("risk", value=1), "'risk' is not supported"),
        (edited("root", "successors", value={"nowhere": 1}), "no node 'nowhere'"),
        (edited("root", "state_variables", value={}), "'stock' must be both"),
        (edited("nodes", "later", "realizations", 0, "probability", value=0.5), "sum to 0.6"),
        (edited("nodes", "later", "realizations", 0, "support", value={}), "'demand' is missing"),
        (edited(*SELL, "objective", "sense", value="max"), "one sense"),
        (edited(*SELL, "objective", "function", value=affine(sell=1)), "no variable 'sell'"),
        (
            edited(*SELL, "constraints", 1, "set", value={"type": "Semicontinuous"}),
            "sell/subproblem/constraints/1: the set Semicontinuous on a Variable is not supported",
        ),
        (
            edited(*SELL, "constraints", 0, "function", "type", value="VectorQuadraticFunction"),
            "VectorQuadraticFunction is not supported",
        ),
        *[
            (
                edited(
                    *SELL,
                    "objective",
                    "function",
                    value={"type": "ScalarNonlinearFunction", "root": LOOP, "node_list": [node]},
                ),
                told,
            )
            for node, told in ((LOOP, "refers to itself"), ({"type": "tan"}, "'tan' is not supp"))
        ],
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, content, told):
    with pytest.raises(ms.InputError, match=told):
        read(tmp_path, content)


def market(kind):
    graph = ms.Graph.markov([[[0.4, 0.6]], [[0.5, 0.5], [0.1, 0.9]], [[1], [1]]])
    model = ms.Model(graph, discount=0.9)
    for stage in model.stages:
        goods = ["a b", "é"][:: 1 if stage.t < 2 else -1]
        stock = stage.state("stock", goods, initial=1, lower=0, upper=6)
        demand = stage.random("demand", pd.DataFrame({"a b": [1, 3], "é": [2, 1]}), [0.3, 0.7])
        price = stage.random("price", [3, 4 + stage.regime][: stage.t + 1])
        whole = kind == "integer" and stage.t == 0
        order = stage.variable("order", goods, lower=0, upper=3.5, integer=whole)
        sold = stage.variable("sold", goods, lower=0, upper=demand)
        stage.constrain(stock.outgoing == (price / 5) * stock.incoming + order - sold, "balance")
        if stage.t == 1:
            stage.state("promise", lower=0, upper=1)
        extra = {
            "linear": ms.abs(order - demand).sum() / ms.sqrt(price),
            "integer": 0,
            "quadratic": ms.sum_squares(order - demand + stock.incoming) + order[0] * price,
            "nonlinear": ms.exp(0.3 * order.sum()) + price * ms.sum_squares(stock.outgoing) + 2,
        }[kind]
        promised = stage.state("promise").incoming if stage.t == 2 else 0
        stage.maximize(price * sold.sum() - order.sum() - extra + promised)
    return model


@pytest.mark.parametrize("kind", ["linear", "integer", "quadratic", "nonlinear"])
def test_a_written_model_reads_back_to_the_same_value(tmp_path, kind):
    ms.write_model(market(kind), tmp_path / "market.sof.json.gz")
    again = ms.read_model(tmp_path / "market.sof.json.gz")
    assert solved(again) == pytest.approx(solved(market(kind)), rel=1e-6)


def test_a_linear_stage_is_written_without_nonlinear_functions(tmp_path):
    ms.write_model(market("linear"), tmp_path / "market.sof.json")
    assert "Nonlinear" not in (tmp_path / "market.sof.json").read_text()


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_a_written_file_passes_the_schema(public_data, tmp_path, kind):
    from jsonschema import Draft202012Validator
    from referencing import Registry
    from referencing.jsonschema import DRAFT202012

    # The schema of the subproblems is a web page, which tests do not fetch.
    shallow = {"type": "object", "required": ["version", "variables", "objective", "constraints"]}
    address = "https://jump.dev/MathOptFormat/schemas/mof.1.schema.json"
    registry = Registry().with_resource(address, DRAFT202012.create_resource(shallow))
    schema = json.loads((public_data / "sof/sof-1.schema.json").read_text())
    ms.write_model(market(kind), tmp_path / "market.sof.json")
    content = json.loads((tmp_path / "market.sof.json").read_text())
    Draft202012Validator(schema, registry=registry).validate(content)


def test_a_sampled_cyclic_model_is_written_as_its_training_sample(tmp_path):
    model = ms.Model(ms.Graph.cyclic(2), discount=0.5)
    for stage in model.stages:
        stage.minimize(stage.variable("x", lower=stage.random("d", stats.uniform(), samples=3)))
    with pytest.warns(ms.ModelWarning, match="training sample"):
        ms.write_model(model, tmp_path / "model.sof.json", seed=4)
    first, second = (stage.outcomes.mean() for stage in define(model, 4).stages)
    policy = ms.train(ms.read_model(tmp_path / "model.sof.json"), "sddp", iterations=30)
    assert policy.bound == pytest.approx((first + second / 2) / 0.75)


def test_what_the_format_cannot_hold_is_refused_and_the_old_file_stays(tmp_path):
    path = tmp_path / "market.sof.json"
    path.write_text("old")
    model = market("linear")
    model.risk = ms.risk.WorstCase()
    with pytest.raises(ms.InputError, match="no risk measures"):
        ms.write_model(model, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
