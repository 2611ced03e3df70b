import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msplan as ms
from msplan.scenarios import lattice, tree


def reach(graph):
    """The probability of each node of an acyclic graph."""
    probability = np.zeros(len(graph.nodes))
    for child, p in graph.root:
        probability[child] = p
    for i, node in enumerate(graph.nodes):
        for child, p in node.children:
            probability[child] += probability[i] * p
    return probability


def stage_means(graph):
    weighted = [
        p * np.asarray(node.data) for p, node in zip(reach(graph), graph.nodes, strict=True)
    ]
    return pd.DataFrame(weighted).groupby(np.array([n.t for n in graph.nodes])).sum().to_numpy()


def autoregression(count, stages, correlation, seed=0):
    paths = np.random.default_rng(seed).normal(size=(count, stages, 2))
    for t in range(1, stages):
        paths[:, t] = correlation * paths[:, t - 1] + np.sqrt(1 - correlation**2) * paths[:, t]
    return paths


def test_a_tree_is_recovered_from_its_own_paths():
    paths = np.repeat([[5, 1, 0], [5, 1, 2], [5, 9, 7], [5, 9, 11]], [1, 3, 2, 2], axis=0)
    for graph in (tree(paths, [1, 2, 2]), tree(paths, 2), tree(paths, leaves=4)):
        assert [node.data for node in graph.nodes] == [5, 1, 9, 0, 2, 7, 11]
        assert reach(graph)[3:].tolist() == [1 / 8, 3 / 8, 2 / 8, 2 / 8]
        assert graph.distance == 0


@given(st.integers(0, 99), st.integers(2, 5), st.integers(1, 40))
def test_a_tree_has_its_leaves_and_the_means_of_its_paths(seed, stages, leaves):
    paths = autoregression(120, stages, 0.5, seed)
    graph = tree(paths, leaves=leaves, seed=seed)
    assert sum(not node.children for node in graph.nodes) == leaves
    children = [child for node in graph.nodes for child, _ in node.children]
    assert sorted(children) == list(range(1, len(graph.nodes)))
    np.testing.assert_allclose(stage_means(graph), paths.mean(axis=0), atol=1e-12)


def test_a_tree_that_outgrows_its_paths_says_so():
    with pytest.warns(ms.ModelWarning, match="has 10 leaves, not 10,000"):
        tree(autoregression(10, 3, 0.5), 100)
    with pytest.raises(ms.ModelError, match=r"over 10\^15 nodes.*lattice"):
        tree(autoregression(10, 30, 0.5), 10)


@pytest.mark.parametrize("builder", [lattice, tree])
def test_a_source_of_paths_is_told_how_to_give_them(builder):
    history = ms.scenarios.History.from_array(autoregression(30, 4, 0.5).ravel(), 4)
    with pytest.raises(ms.ModelError, match=r"History.*\.paths\(stages\)"):
        builder(history, 2)
    with pytest.raises(ms.ModelError, match=r"PAR.*\.simulate\(paths, stages\)"):
        builder(ms.scenarios.fit_par(history), 2)


def test_a_table_of_paths_names_the_nodes_data():
    table = pd.DataFrame({"Path": [*"baab"], "t": [1, 1, 0, 0], "wind": [8, 2, 1, 1]})
    graph = tree(table, [1, 2])
    assert graph.series == ("wind",)
    assert [node.data["wind"] for node in graph.nodes] == [1, 2, 8]
    with pytest.raises(ms.ModelError, match="path b needs exactly one row for each"):
        tree(table[:-1], [1, 2])


@pytest.mark.parametrize("match_moments", [True, False])
def test_a_lattice_recovers_a_markov_chain(match_moments):
    stay = np.array([[0.9, 0.1], [0.3, 0.7]])
    paths = ms.Graph.markov([[[0.5, 0.5]], stay, stay], [[0, 10]] * 3).simulate(20_000)
    graph = lattice(paths, 2, match_moments=match_moments)
    assert [node.data["value"] for node in graph.nodes] == pytest.approx([0, 10] * 3)
    found = [[p for _, p in node.children] for node in graph.nodes[:4]]
    np.testing.assert_allclose(found, [*stay, *stay], atol=0.015)


def test_a_lattice_keeps_the_moments_that_plain_clustering_loses():
    paths = autoregression(4000, 3, 0.85)

    def moments(graph):
        walks = graph.simulate(40_000).iloc[:, 2].to_numpy().reshape(-1, 3)
        return walks[:, 2].std(), np.corrcoef(walks[:, 1], walks[:, 2])[0, 1]

    matched = lattice(paths, 8)
    assert moments(matched) == pytest.approx((1, 0.85), abs=0.025)
    assert np.less(moments(lattice(paths, 8, match_moments=False)), (0.93, 0.8)).all()
    np.testing.assert_allclose(stage_means(matched), paths.mean(axis=0), atol=1e-3)


def test_a_lattice_stays_in_the_range_of_its_paths():
    paths = np.random.default_rng(0).exponential(size=(500, 3, 3)) ** 3
    assert min(node.data.min() for node in lattice(paths, 4).nodes) >= 0


def test_a_periodic_lattice_leads_in_and_then_repeats():
    paths = autoregression(300, 7, 0.5) + np.array([0, 10, 20, 10, 20, 10, 20])[:, None]
    graph = lattice(paths, [1, 3, 3], period=2)
    assert graph.is_cyclic
    assert {child for node in graph.nodes[4:] for child, _ in node.children} == {1, 2, 3}
    means = graph.simulate(2000, 9).groupby("t").mean().iloc[:, 1]
    np.testing.assert_allclose(means, [0, *[10, 20] * 4], atol=0.25)


def test_a_node_that_only_ends_paths_still_goes_on():
    with pytest.warns(ms.ModelWarning, match="under 5 a node"):
        graph = lattice([[0, 1, 0, 1, 50]], 2, period=2)
    assert all(node.children for node in graph.nodes)


def test_built_graphs_keep_their_scales_in_files_and_networkx(tmp_path):
    paths = autoregression(200, 3, 0.5) * [1, 1000]
    graph = lattice(paths, 4, match_moments=False)
    graph.save(tmp_path / "lattice.json")
    nearest = graph.nearest(range(4, 8), paths[:, 1])
    np.testing.assert_allclose(np.bincount(nearest)[4:] / 200, reach(graph)[4:8], atol=0.011)
    for back in (
        ms.Graph.load(tmp_path / "lattice.json"),
        ms.Graph.from_networkx(graph.to_networkx()),
    ):
        assert back.to_dict() == graph.to_dict()
