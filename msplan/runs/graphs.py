"""A model's graph in a run: an array for each property of the nodes, and of the arcs."""

from collections.abc import Callable
from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from msplan.runs.arrays import Reference, Unpacker, require
from msplan.scenarios import storage
from msplan.scenarios.graph import Graph, Node
from msplan.tolerances import PROBABILITY_SUM
from msplan.validation import check_node_count

Put = Callable[[Any, Any], Reference]


def encode_graph(graph: Graph, put: Put) -> dict[str, Any]:
    """The root's arcs come first, and then each node's."""
    nodes = graph.nodes
    arcs = [graph.root, *(node.children for node in nodes)]
    flat = np.fromiter(chain.from_iterable(chain.from_iterable(arcs)), float)
    names = [node.name for node in nodes]
    return {
        "t": put([node.t for node in nodes], np.int64),
        "regime": put([node.regime for node in nodes], np.int64),
        "names": None if names.count(None) == len(names) else names,
        "data": _encode_data([node.data for node in nodes], put),
        "arc_counts": put(list(map(len, arcs)), np.int64),
        "children": put(flat[::2], np.int32),
        "probabilities": put(flat[1::2], float),
        "scales": None if graph.scales is None else put(graph.scales, float),
        "distance": graph.distance,
        "hidden": graph.hidden,
    }


def _encode_data(data: list[Any], put: Put) -> Any:
    if all(one is None for one in data):
        return None
    if all(
        isinstance(one, pd.Series) and one.dtype == float and one.index.is_(data[0].index)
        for one in data
    ):
        labels = storage.encode(data[0].index.tolist())
        return {"series": put([one.to_numpy() for one in data], float), "labels": labels}
    return storage.encode(data)


def decode_graph(content: dict[str, Any], arrays: Unpacker) -> Graph:
    times = arrays.take(content["t"], np.int64, (None,))
    count = len(times)
    check_node_count(count, "the graph")
    regimes = arrays.take(content["regime"], np.int64, (count,))
    counts = arrays.take(content["arc_counts"], np.int64, (count + 1,))
    children = arrays.take(content["children"], np.int32, (sum(counts.tolist()),))
    probabilities = arrays.take(content["probabilities"], float, children.shape)
    require(min(times.min(), regimes.min(), counts.min()) >= 0 < counts[0], "a first stage")
    require(((children >= 0) & (children < count)).all(), "a node at the end of each arc")
    sums = np.bincount(np.repeat(np.arange(count + 1), counts), probabilities, count + 1)
    is_whole = (np.abs(sums[counts > 0] - 1) <= PROBABILITY_SUM).all()
    require(is_whole and (probabilities > 0).all(), "arcs whose probabilities sum to 1")
    scales = arrays.take_optional(content["scales"], float, (None, None))
    if scales is not None:
        require(len(scales) > times.max() and (scales > 0).all(), "positive scales for each stage")
    pairs = tuple(zip(children.tolist(), probabilities.tolist(), strict=True))
    root, *arcs = (pairs[a:b] for a, b in pairwise(accumulate(counts.tolist(), initial=0)))
    data, names = _decode_data(content["data"], count, arrays), content["names"] or [None] * count
    require(len(data) == len(names) == count, "data and a name for each node")
    nodes = tuple(map(Node, times.tolist(), regimes.tolist(), data, arcs, names))
    hidden = bool(content["hidden"])
    return Graph(nodes, root, scales=scales, distance=content["distance"], hidden=hidden)


def _decode_data(content: Any, count: int, arrays: Unpacker) -> list[Any]:
    if content is None:
        return [None] * count
    if isinstance(content, list):
        return storage.decode(content)
    index = pd.Index(storage.decode(content["labels"]))
    rows = arrays.take(content["series"], float, (count, len(index)))
    return [pd.Series(row, index, copy=False) for row in rows]
