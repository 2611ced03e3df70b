"""The policy graph: which stage may follow which, and how likely that is."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.errors import mistake
from msplan.scenarios import storage
from msplan.scenarios.nodes import Arcs, Node
from msplan.scenarios.values import (
    checked_probabilities,
    default_names,
    finite_array,
    is_pandas,
    labels_of,
    nearest_centre,
    spread,
)
from msplan.tolerances import PROBABILITY_SUM
from msplan.validation import check_node_count, whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A policy graph: nodes in time order, and the probabilities of moving between them.

    Make one with a class method, `ms.scenarios.lattice` or `ms.scenarios.tree`.

    Attributes
    ----------
    nodes : tuple
        Each has its `t`, `regime`, `data` and `children`.
    root : tuple
        The arcs into the first stage.
    scales : ndarray or None
        In a graph built from paths, the unit of each series at each `t`.
    distance : float or None
        The root mean square gap between those paths and their nodes, in those units.
    hidden : bool
        Whether the planner never sees the regime.
    """

    nodes: tuple[Node, ...]
    root: Arcs
    scales: Floats | None = field(default=None, kw_only=True)
    distance: float | None = field(default=None, kw_only=True)
    hidden: bool = field(default=False, kw_only=True)

    @classmethod
    def linear(cls, stages: int) -> "Graph":
        """A chain with one node a stage.

        Parameters
        ----------
        stages : int
            The number of stages.

        Examples
        --------
        >>> len(ms.Graph.linear(12).nodes)
        12
        """
        stages = whole_number(stages, "the number of stages")
        check_node_count(stages, "the graph")
        nodes = (Node(t, 0, None, ((t + 1, 1.0),) if t + 1 < stages else ()) for t in range(stages))
        return cls(tuple(nodes), ((0, 1.0),))

    @classmethod
    def cyclic(cls, period: int) -> "Graph":
        """Stages that repeat for ever. The model needs a discount below 1.

        Parameters
        ----------
        period : int
            The number of stages in one cycle.

        Examples
        --------
        >>> model = ms.Model(ms.Graph.cyclic(12), discount=0.99)
        """
        line = cls.linear(whole_number(period, "the period"))
        return cls((*line.nodes[:-1], replace(line.nodes[-1], children=line.root)), line.root)

    @classmethod
    def markov(
        cls,
        transitions: Iterable[Any],
        data: Any = None,
        *,
        back_to: int | None = None,
        hidden: bool = False,
    ) -> "Graph":
        """A Markov chain of regimes.

        Parameters
        ----------
        transitions : iterable of array_like
            A matrix of probabilities for the step into each stage. The first is 1 x k.
        data : sequence, optional
            `data[t][regime]` becomes that stage's `data`.
        back_to : int, optional
            The last matrix leads back to this stage in place of a new one, so the horizon is
            infinite.
        hidden : bool
            The planner never sees the regime, only the stages' randoms. Each stage then gains a
            state `belief`: the probability of each regime, given all randoms seen so far.

        Examples
        --------
        >>> graph = ms.Graph.markov([[[1.0]], [[0.7, 0.3]]], data=[[40], [30, 70]])
        >>> [(stage.t, stage.data) for stage in ms.Model(graph).stages]
        [(0, 40), (1, 30), (1, 70)]
        """
        matrices = _transition_matrices(transitions)
        widths = [matrix.shape[1] for matrix in matrices]
        if back_to is not None:
            width = widths.pop()
            if whole_number(back_to, "back_to", 0) >= len(widths) or widths[back_to] != width:
                raise mistake(
                    f"the last matrix has {width} columns, so it cannot lead back to stage "
                    f"{back_to}: the stages have {widths} nodes."
                )
            if hidden and back_to and not np.array_equal(matrices[back_to], matrices[-1]):
                raise mistake(
                    f"in a hidden chain, both ways into stage {back_to} need the same matrix, but "
                    f"matrix {back_to} is not the last one. Make them equal, or use back_to=0."
                )
        check_node_count(sum(widths), "the Markov chain")
        starts = np.cumsum([0, *widths]).tolist()
        targets = [*starts[:-1], starts[back_to or 0]]
        arcs: list[list[Arcs]] = []
        for t, (matrix, target) in enumerate(zip(matrices, targets, strict=False)):
            if t == 0 or not np.array_equal(matrix, matrices[t - 1]):
                rows = _possible_moves(matrix, t)
            children = np.arange(target, target + matrix.shape[1]).astype(object)
            arcs.append([tuple(zip(children[to].tolist(), p, strict=True)) for to, p in rows])
        nodes = (
            Node(t, regime, value, arcs[t + 1][regime] if t + 1 < len(arcs) else ())
            for t, values in enumerate(_data_by_stage(data, widths))
            for regime, value in enumerate(values)
        )
        return cls(tuple(nodes), arcs[0][0], hidden=bool(hidden))

    @classmethod
    def from_networkx(
        cls, graph: Any, root: Hashable | Mapping[Hashable, float] | None = None
    ) -> "Graph":
        """A policy graph from any directed graph.

        Parameters
        ----------
        graph : networkx.DiGraph
            Arcs carry a `probability`, and nodes may carry `data`. On a cycle, a node's arcs may
            sum to less than 1: that sum then discounts what follows, as it does in SDDP.jl.
        root : Hashable or dict, optional
            The first node, or first nodes and their probabilities. By default it is the one node
            that no arc enters. If that node is called "root" and has no data, it is no stage: its
            arcs lead to the first stages.

        Examples
        --------
        >>> import networkx as nx
        >>> graph = ms.Graph.from_networkx(nx.DiGraph([("now", "wet"), ("now", "dry")]))
        >>> [stage.name for stage in ms.Model(graph).stages]
        ['now', 'wet', 'dry']
        """
        from msplan.scenarios.networks import from_networkx

        return Graph(**from_networkx(graph, root))

    def to_networkx(self) -> Any:
        """A `DiGraph` that `from_networkx` turns back into this graph.

        Examples
        --------
        >>> ms.Graph.from_networkx(ms.Graph.cyclic(3).to_networkx()).is_cyclic
        True
        """
        from msplan.scenarios.networks import to_networkx

        more = {"hidden": True} if self.hidden else {}
        return to_networkx(
            self.nodes, self.root, scales=self.scales, distance=self.distance, **more
        )

    @cached_property
    def is_cyclic(self) -> bool:
        """Whether a path can return to a node."""
        return any(
            node.children and min(node.children)[0] <= i for i, node in enumerate(self.nodes)
        )

    @cached_property
    def series(self) -> tuple[str, ...] | None:
        """The names of the numbers in a node's data, if all nodes with data agree on them.

        Numbers without labels are called `value`, or `value[0]`, `value[1]` and so on.
        """
        names = {_names(node.data) for node in self.nodes if node.data is not None}
        return names.pop() if len(names) == 1 else None

    def nearest(self, candidates: Sequence[int], values: Floats) -> Ints:
        """For each row of `values`, the candidate node whose data is nearest."""
        chosen = np.asarray(candidates, dtype=np.int64)
        if len(chosen) == 1:
            return np.full(len(values), chosen[0])
        centres = [self.numbers(node) for node in chosen]
        points = finite_array(values, "the recorded path").reshape(len(values), -1)
        if {len(centre) for centre in centres} != {points.shape[1]}:
            raise mistake(
                f"the recorded path has {points.shape[1]} numbers a stage, but the data of "
                f"node {chosen[0]} has {len(centres[0])}."
            )
        stacked = np.array(centres)
        scale = spread(stacked) if self.scales is None else self.scales[self.nodes[chosen[0]].t]
        return chosen[nearest_centre(points / scale, stacked / scale)]

    def numbers(self, node: int) -> Floats:
        """A node's data as a flat array, in the order of `series`."""
        data = self.nodes[node].data
        if self.series is not None and isinstance(data, Mapping):
            named = {str(name): value for name, value in data.items()}
            data = [named[name] for name in self.series]
        return finite_array(data, f"to stand for a path, the data of node {node}").ravel()

    def simulate(self, paths: int, stages: int | None = None, *, seed: Any = 0) -> Any:
        """The nodes' data along random walks from the root, as a table of paths.

        Parameters
        ----------
        paths : int
            The number of walks.
        stages : int, optional
            The length of each. A cyclic graph needs it.
        seed : int
            The seed of the walks.

        Examples
        --------
        >>> ms.scenarios.lattice(history.paths(3), 2).simulate(10).shape
        (30, 3)
        """
        from msplan.scenarios.paths import random_walks

        data = [self.numbers(node) for node in range(len(self.nodes))]
        return random_walks(self.nodes, self.root, data, self.series, paths, stages, seed)

    def to_dict(self) -> dict[str, Any]:
        return {
            "root": [list(arc) for arc in self.root],
            "nodes": [
                {
                    "t": node.t,
                    "regime": node.regime,
                    "name": node.name,
                    "data": storage.encode(node.data),
                    "children": [list(arc) for arc in node.children],
                    **({"survival": node.survival} if node.survival < 1 else {}),
                }
                for node in self.nodes
            ],
            "scales": None if self.scales is None else self.scales.tolist(),
            "distance": self.distance,
            **({"hidden": True} if self.hidden else {}),
        }

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Graph":
        count = len(content["nodes"])
        check_node_count(count, "the graph")

        def arcs(pairs: Iterable[Any], what: str) -> Arcs:
            found = tuple((whole_number(child, f"a child of {what}", 0), p) for child, p in pairs)
            valid = all(child < count and p > 0 for child, p in found)
            if not valid or (found and abs(sum(p for _, p in found) - 1) > PROBABILITY_SUM):
                raise mistake(f"the arcs of {what} must lead to nodes and sum to 1.")
            return found

        nodes = tuple(
            Node(
                whole_number(node["t"], f"t of node {i}", 0),
                whole_number(node["regime"], f"the regime of node {i}", 0),
                storage.decode(node["data"]),
                arcs(node["children"], f"node {i}"),
                node["name"],
                float(node.get("survival", 1.0)),
            )
            for i, node in enumerate(content["nodes"])
        )
        if not all(0 < node.survival <= 1 for node in nodes):
            raise mistake("a node's survival must be above 0 and at most 1.")
        root = arcs(content["root"], "the root")
        if not root:
            raise mistake("the graph has no first stage.")
        scales = content.get("scales")
        if scales is not None:
            scales = finite_array(scales, "the graph's scales")
            if scales.ndim != 2 or len(scales) <= max(n.t for n in nodes) or (scales <= 0).any():
                raise mistake("the graph needs a row of positive scales for each stage.")
        distance, hidden = content.get("distance"), bool(content.get("hidden"))
        return cls(nodes, root, scales=scales, distance=distance, hidden=hidden)

    def save(self, path: str | Path) -> None:
        """Write the graph as JSON.

        Parameters
        ----------
        path : str or Path
            The file to write.

        Examples
        --------
        >>> ms.Graph.cyclic(12).save("year.json")
        """
        storage.save(path, "graph", self.to_dict())

    @classmethod
    def load(cls, path: str | Path) -> "Graph":
        """Read what `save`, `msplan scenarios lattice` or `msplan scenarios tree` wrote.

        Parameters
        ----------
        path : str or Path
            The JSON file.

        Examples
        --------
        >>> ms.Graph.cyclic(12).save("year.json")
        >>> len(ms.Graph.load("year.json").nodes)
        12
        """
        return storage.load(path, {"graph": cls.from_dict})

    def __repr__(self) -> str:
        stages = max(node.t for node in self.nodes) + 1
        kinds = ", cyclic" * self.is_cyclic + ", hidden" * self.hidden
        return f"<Graph: {len(self.nodes)} nodes, {stages} stages{kinds}>"


def _possible_moves(matrix: Floats, t: int) -> list[tuple[Ints, list[float]]]:
    """For each row, the columns with a positive probability, and those probabilities."""
    rows = (
        checked_probabilities(row, len(row), f"row {i} of transition matrix {t}")
        for i, row in enumerate(matrix)
    )
    return [(row.nonzero()[0], row[row > 0].tolist()) for row in rows]


def _transition_matrices(transitions: Iterable[Any]) -> list[Floats]:
    matrices: list[Floats] = []
    for t, given in enumerate(transitions if isinstance(transitions, Iterable) else ()):
        matrix = np.atleast_2d(finite_array(given, f"transition matrix {t}"))
        rows = matrices[-1].shape[1] if matrices else 1
        if matrix.ndim != 2 or len(matrix) != rows or not matrix.size:
            source = f"each node of stage {t - 1}" if t else "the root"
            raise mistake(
                f"transition matrix {t} has shape {matrix.shape}, but needs {rows} "
                f"row{'s' * (rows > 1)}: one for {source}."
            )
        matrices.append(matrix)
    if not matrices:
        raise mistake("a Markov chain needs a list of transition matrices, one a stage.")
    return matrices


def _data_by_stage(data: Any, widths: list[int]) -> list[list[Any]]:
    if data is None:
        return [[None] * width for width in widths]
    try:
        stages = [
            [row for _, row in values.iterrows()] if is_pandas(values, "DataFrame") else [*values]
            for values in data
        ]
    except TypeError:
        stages = []
    if [len(values) for values in stages] != widths:
        raise mistake(
            "data needs a list for each stage, with a value for each of its nodes: "
            f"lists of lengths {widths}."
        )
    return stages


def _names(data: Any) -> tuple[str, ...] | None:
    if isinstance(data, Mapping):
        return tuple(str(name) for name, x in data.items() if isinstance(x, Real)) or None
    if is_pandas(data, "Series") and data.dtype.kind in "iuf" and labels_of(data.index):
        return tuple(map(str, data.index))
    try:
        array = np.asarray(data)
    except ValueError:
        return None
    return default_names(array.size) if array.dtype.kind in "iuf" else None
