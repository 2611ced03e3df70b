"""The bundled gas and cantilever cases."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.chance import cheapest_ratings

import msplan as ms
from msplan.model.model import define

ROOT = Path(__file__).parents[3]
GAS = runpy.run_path(str(ROOT / "cases" / "gas.py"))
CANTILEVER = runpy.run_path(str(ROOT / "cases" / "cantilever.py"))


def needed_ratings(network, outcomes):
    nodes, pipes = GAS["read_network"](network)
    swings = 0.1 * outcomes[:, :1] + 0.2 * outcomes[:, 1:]
    loads = np.maximum(nodes["mean_load"].to_numpy() * (1 + swings), 0)
    feeds = GAS["feeding"](list(nodes["node"]), pipes)
    drop = (pipes["friction"].to_numpy() * (loads @ feeds.T) ** 2) @ feeds
    return np.sqrt(100 + drop.max(axis=1, keepdims=True) - drop)


@pytest.mark.parametrize(
    ("network", "seed"),
    [("4", 0), ("12", 0), *(pytest.param("12", n, marks=pytest.mark.slow) for n in (1, 2, 3))],
)
def test_gas_is_within_half_a_percent_of_the_mixed_integer_optimum(network, seed):
    model = GAS["build"](network, samples=500)
    needed = needed_ratings(network, define(model, seed).stages[1].outcomes)
    policy, exact = ms.train(model, seed=seed), cheapest_ratings(needed, 0.9)
    assert exact - 1e-4 <= policy.objective <= 1.005 * exact
    assert (policy.first_stage["rating"] >= needed).all(axis=1).mean() >= 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*misses its target")
def test_gas_holds_up_on_fresh_samples():
    policy = ms.train(GAS["build"]())
    assert policy.objective <= 295.5
    assert ms.simulate(policy, paths=100_000).reliability["served"].probability >= 0.89


def test_the_cantilever_meets_its_target_exactly_with_the_strongest_bar():
    model = CANTILEVER["build"]()
    policy = ms.train(model)
    assert policy.first_stage["x_T"] == 150
    assert abs(policy.objective - 2734) <= 3 * 25
    means = [policy.first_stage["x_M"], 150, 150]
    moment, strength, load = (define(model).stages[1].outcomes + means).T
    g = (5 * load / 16 - strength, 5 * load - moment, 15 * load / 8 - moment)
    g += (5 * load / 3 - moment, 5 * load - moment - 10 * strength)
    limit = np.max(
        [np.minimum(g[one], g[other]) for one, other in ((0, 1), (2, 3), (2, 4))], axis=0
    )
    assert -1e-3 < np.sort(limit)[-100:].mean() <= 0


@pytest.mark.parametrize(
    ("table", "line", "words"),
    [
        ("pipes", "exit 2,exit 3,1", "loop: (exit . - ){3}exit"),
        ("pipes", "exit 1,source,1", "loop: source - exit 1 - source"),
        ("pipes", "exit 2,exit 9,1", "exit 9"),
        ("nodes", "island,1,10,80,1", "source, 'source', to 'island'"),
        ("nodes", "island,-1,10,80,1", "'island' has a negative"),
    ],
)
def test_a_faulty_network_is_refused_by_name(tmp_path, table, line, words):
    folder = shutil.copytree(ROOT / "scenarios" / "gas" / "4", tmp_path / "network")
    with (folder / f"{table}.csv").open("a") as file:
        file.write(line + "\n")
    with pytest.raises(ms.InputError, match=words):
        GAS["build"](str(folder))
