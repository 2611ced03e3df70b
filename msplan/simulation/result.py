"""What a simulation found: costs, the tidy table, and summaries by stage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from msplan.arrays import Floats
from msplan.core.reliability import ReliabilityEstimate
from msplan.core.statistics import mean_interval
from msplan.errors import InputError
from msplan.model.definition import ModelDefinition
from msplan.policy import text
from msplan.simulation.records import Entry, Quantity, Records, quantities

_WORDS = ("kind", "name", "label")


@dataclass(eq=False, repr=False)
class Simulation(text.Summarised):
    """Comes from `ms.simulate`. `costs` has each path's discounted total, in the model's sense.

    An exact simulation has `probabilities`, one a path, and `risk_adjusted`, the policy's value
    under the model's nested risk measures. `reliability` has what each chance or buffered
    constraint achieved.
    """

    costs: Floats
    probabilities: Floats | None
    risk_adjusted: float | None
    reliability: dict[str, ReliabilityEstimate]
    notes: list[str]
    _definition: ModelDefinition
    _records: Records
    _names: pd.Index | None = None
    _quantities: dict[int, list[Quantity]] = field(default_factory=dict)

    @property
    def paths(self) -> int:
        return len(self.costs)

    @property
    def exact(self) -> bool:
        return self.probabilities is not None

    @cached_property
    def mean(self) -> float:
        return float(np.average(self.costs, weights=self.probabilities))

    @cached_property
    def interval(self) -> tuple[float, float]:
        """Covers the policy's expected value at 95%. A point, if the simulation is exact."""
        return (self.mean, self.mean) if self.exact else mean_interval(self.costs)

    def quantile(self, level: float) -> float:
        return float(self._statistics(self.costs[None], self.probabilities, [level], 1.0)[0, 1])

    def cvar(self, tail: float = 0.05) -> float:
        """The mean of the worst `tail` of the paths' totals."""
        return float(self._statistics(self.costs[None], self.probabilities, [], tail)[0, -1])

    @cached_property
    def table(self) -> pd.DataFrame:
        """One number a row: path, t, regime, kind, name, label, value.

        `kind` is state (outgoing), variable, random, observed, dual or objective. This reads the
        whole simulation into memory, which `summary` and `tables` do not.
        """
        table = pd.concat(self.tables(), ignore_index=True)
        order = np.lexsort((table.t, self._path_names.get_indexer(table.path)))
        return table.iloc[order].reset_index(drop=True)

    @property
    def _path_names(self) -> pd.Index:
        return pd.RangeIndex(self.paths) if self._names is None else self._names

    def tables(self) -> Iterator[pd.DataFrame]:
        """The rows of `table` a piece at a time, each piece some paths at one stage."""
        self._require_records()
        nodes = sorted({entry.node for entry in self._records.entries})
        words = {node: self._words(node) for node in nodes}
        kinds = {
            column: pd.CategoricalDtype(pd.unique(pd.concat(w[column] for w in words.values())))
            for column in _WORDS
        }
        words = {node: frame.astype(kinds) for node, frame in words.items()}
        for entry in self._records.entries:
            lines = len(words[entry.node])
            paths, values = self._records.read(entry, slice(0, lines))
            paths = np.repeat(paths, lines)
            piece = words[entry.node].take(np.tile(np.arange(lines), entry.paths))
            piece = piece.reset_index(drop=True).assign(value=values.T.ravel() + 0.0)
            piece.insert(0, "path", self._path_names[paths])
            piece.insert(1, "t", entry.depth)
            piece.insert(2, "regime", self._definition.graph.nodes[entry.node].regime)
            if self.probabilities is not None:
                piece["probability"] = self.probabilities[paths]
            yield piece

    def _require_records(self) -> None:
        if not self._records.entries:
            raise InputError(
                "A comparison keeps only each path's total. For the values by stage, call "
                "ms.simulate(policy) with the same paths and seed."
            )

    def _of(self, node: int) -> list[Quantity]:
        if node not in self._quantities:
            self._quantities[node] = quantities(
                self._definition.stages[node], self._definition.sign
            )
        return self._quantities[node]

    def _words(self, node: int) -> pd.DataFrame:
        rows = [(q.kind, q.name, label) for q in self._of(node) for label in q.labels]
        return pd.DataFrame(rows, columns=_WORDS)

    def summary(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), tail: float = 0.05
    ) -> pd.DataFrame:
        """For each stage and each recorded number: its mean, quantiles such as `q05`, and `cvar`.

        `cvar` is the mean of the highest `tail`, or of the lowest if the model maximises.
        """
        self._require_records()
        keys, rows = [], []
        for depth, entries in self._records.by_depth():
            for (kind, name, labels), found in self._by_quantity(entries).items():
                parts = [self._records.read(entry, lines) for entry, lines in found]
                paths, values = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
                weights = None if self.probabilities is None else self.probabilities[paths]
                rows.append(self._statistics(values, weights, quantiles, tail))
                keys += [(depth, kind, name, label) for label in labels]
        columns = ["mean", *(f"q{100 * level:02g}" for level in quantiles), "cvar"]
        numbers = pd.DataFrame(np.concatenate(rows) + 0.0, columns=columns)
        return pd.concat([pd.DataFrame(keys, columns=["t", *_WORDS]), numbers], axis=1)

    def _by_quantity(self, entries: list[Entry]) -> dict[tuple, list[tuple[Entry, slice]]]:
        found: dict[tuple, list[tuple[Entry, slice]]] = {}
        for entry in entries:
            for kind, name, labels, lines in self._of(entry.node):
                found.setdefault((kind, name, tuple(labels)), []).append((entry, lines))
        return found

    def _statistics(
        self, values: Floats, weights: Floats | None, levels: Sequence[float], tail: float
    ) -> Floats:
        if not (0 < tail <= 1 and all(0 <= level <= 1 for level in levels)):
            raise InputError("Quantiles and the tail are fractions from 0 to 1, such as 0.05.")
        order = np.argsort(values, axis=1)
        ranked = np.take_along_axis(values, order, axis=1)
        mass = np.ones(order.shape) if weights is None else weights[order]
        mass /= mass.sum(axis=1, keepdims=True)
        below, last = np.cumsum(mass, axis=1), values.shape[1] - 1
        ranks = [np.minimum((below < level - 1e-12).sum(axis=1), last) for level in levels]
        worse = 1 - below if self._definition.sign > 0 else below - mass
        in_tail = np.clip(tail - worse, 0, mass)
        return np.column_stack(
            [
                (mass * ranked).sum(axis=1),
                *(ranked[np.arange(len(ranked)), rank] for rank in ranks),
                (in_tail * ranked).sum(axis=1) / in_tail.sum(axis=1),
            ]
        )

    def _summary(self) -> tuple[str, text.Facts, list[str]]:
        word = "cost" if self._definition.sign > 0 else "profit"
        spread = (text.number(self.quantile(level), 6) for level in (0.05, 0.5, 0.95))
        facts = [
            (f"mean {word}", text.estimate(self.mean, self.interval)),
            ("5%, 50%, 95%", "  |  ".join(spread)),
            ("mean of worst 5%", text.number(self.cvar(), 6)),
        ]
        if self._names is not None and self.paths > 1:
            ranked = np.argsort(self._definition.sign * self.costs, kind="stable")
            for which, at in (("best", ranked[0]), ("worst", ranked[-1])):
                total = text.number(float(self.costs[at]), 6)
                facts.append((f"{which} path", f"{self._names[at]}, with {total}"))
        if self.risk_adjusted is not None and not self._definition.is_risk_neutral:
            facts.append((f"risk-adjusted {word}", text.number(self.risk_adjusted)))
        for name, achieved in self.reliability.items():
            verb = "holds with probability" if achieved.kind == "chance" else "buffered probability"
            reached = text.estimate(achieved.probability, achieved.interval)
            facts.append((name, f"{verb} {reached}, target {achieved.target:g}"))
        how = "Exact simulation of all" if self.exact else "Simulation of"
        count = f"{self.paths:,}" + " given" * (self._names is not None)
        return f"{how} {count} path{'s' * (self.paths > 1)}", facts, self.notes
