"""What a simulation found: costs, the tidy table, and summaries by stage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.core.reliability import ReliabilityEstimate
from msplan.core.statistics import mean_interval
from msplan.errors import InputError
from msplan.model.definition import ModelDefinition
from msplan.policy import text
from msplan.simulation.records import Entry, Records

_WORDS = ("kind", "name", "label")
_PIECE_ROWS = 100_000


@dataclass(eq=False, repr=False)
class Simulation(text.Summarised):
    """What a policy or rule did on each path, from `ms.simulate`.

    Attributes
    ----------
    costs : ndarray
        Each path's discounted total, in the model's sense.
    probabilities : ndarray or None
        One a path, if the simulation is exact or its scenarios are weighted.
    risk_adjusted : float or None
        In an exact simulation, the policy's value under the model's nested risk measures.
    reliability : dict
        What each chance or buffered constraint achieved.
    notes : list of str
        Sentences that you should read.
    """

    costs: Floats
    probabilities: Floats | None
    risk_adjusted: float | None
    reliability: dict[str, ReliabilityEstimate]
    notes: list[str]
    _records: Records

    @property
    def paths(self) -> int:
        """The number of paths."""
        return len(self.costs)

    @property
    def exact(self) -> bool:
        """Whether these are all paths of the tree, each with its probability."""
        return self.probabilities is not None and self._records.names is None

    @cached_property
    def mean(self) -> float:
        """The mean of the paths' totals."""
        return float(np.average(self.costs, weights=self.probabilities))

    @cached_property
    def interval(self) -> tuple[float, float]:
        """Covers the policy's expected value at 95%. A point, if the simulation is exact."""
        return (
            (self.mean, self.mean) if self.exact else mean_interval(self.costs, self.probabilities)
        )

    def quantile(self, level: float) -> float:
        """A quantile of the paths' totals.

        Parameters
        ----------
        level : float
            From 0 to 1. The median is 0.5.

        Examples
        --------
        >>> round(ms.simulate(policy, exact=True).quantile(0.5))
        7500
        """
        return float(self._statistics(self.costs[None], self.probabilities, [level], 1.0)[0, 1])

    def cvar(self, tail: float = 0.05) -> float:
        """The mean of the worst of the paths' totals.

        Parameters
        ----------
        tail : float
            The share of the probability that counts as the worst.

        Examples
        --------
        >>> round(ms.simulate(policy, exact=True).cvar(1 / 27))
        20000
        """
        return float(self._statistics(self.costs[None], self.probabilities, [], tail)[0, -1])

    @cached_property
    def table(self) -> pd.DataFrame:
        """One number a row: path, t, regime, kind, name, label, value.

        `kind` is state (outgoing), variable, random, observed, dual or objective. A model's
        calendar adds `date`, and its units add `unit`. This reads the whole simulation into memory,
        which `summary` and `tables` do not.
        """
        table = pd.concat(self.tables(), ignore_index=True)
        order = np.lexsort((table.t, self._path_names.get_indexer(table.path)))
        return table.iloc[order].reset_index(drop=True)

    @property
    def _path_names(self) -> pd.Index:
        return pd.RangeIndex(self.paths) if self._records.names is None else self._records.names

    def tables(self) -> Iterator[pd.DataFrame]:
        """The rows of `table` a piece at a time, for a simulation too large for memory.

        Examples
        --------
        >>> for piece in ms.simulate(policy, paths=10).tables():
        ...     piece.to_csv("table.csv", mode="a", header=False)
        """
        self._require_records()
        words, lines_of = self._words()
        waiting, rows = [], 0
        for entry in self._records.entries:
            waiting.append(entry)
            rows += entry.paths * len(lines_of[entry.node])
            if rows >= _PIECE_ROWS or entry is self._records.entries[-1]:
                yield self._piece(waiting, words, lines_of)
                waiting, rows = [], 0

    def _words(self) -> tuple[pd.DataFrame, dict[int, Ints]]:
        """The columns that name a recorded number, and each node's rows of them."""
        records, rows, known, lines_of = self._records, list[tuple](), dict[int, Ints](), {}
        for node in sorted({entry.node for entry in records.entries}):
            if id(quantities := records.quantities(node)) not in known:
                own = [(q.kind, q.name, label) for q in quantities for label in q.labels]
                known[id(quantities)] = len(rows) + np.arange(len(own))
                rows += own
            lines_of[node] = known[id(quantities)]
        words = pd.DataFrame(rows, columns=_WORDS)
        if self._has_units:
            words["unit"] = list(map(records.unit, words.kind, words.name))
        return words.astype({x: pd.CategoricalDtype(words[x].unique()) for x in words}), lines_of

    def _piece(
        self, entries: list[Entry], words: pd.DataFrame, lines_of: dict[int, Ints]
    ) -> pd.DataFrame:
        parts, nodes = [], self._records.definition.graph.nodes
        for entry in entries:
            own = lines_of[entry.node]
            paths, values = self._records.read(entry, slice(0, len(own)))
            parts.append((np.repeat(paths, len(own)), np.tile(own, len(paths)), values.T.ravel()))
        counts = [len(part[0]) for part in parts]
        paths, lines, values = map(np.concatenate, zip(*parts, strict=True))
        piece = words.take(lines).reset_index(drop=True)
        piece.insert(len(_WORDS), "value", values + 0.0)
        piece.insert(0, "path", self._path_names[paths])
        piece.insert(1, "t", np.repeat([entry.t for entry in entries], counts))
        piece.insert(2, "regime", np.repeat([nodes[one.node].regime for one in entries], counts))
        if self.probabilities is not None:
            piece["probability"] = self.probabilities[paths]
        return self._dated(piece)

    @property
    def _has_units(self) -> bool:
        return bool(self._records.definition.unit_names or self._records.definition.currency)

    def _dated(self, table: pd.DataFrame) -> pd.DataFrame:
        definition = self._records.definition
        if definition.calendar is not None:
            codes, stages = pd.factorize(table.t)
            labels = pd.Index(list(map(definition.stage_label, stages)), tupleize_cols=False)
            table.insert(table.columns.get_loc("t") + 1, "date", labels[codes])
        return table

    def _require_records(self) -> None:
        if not self._records.entries:
            raise InputError(
                "A comparison keeps only each path's total. For the values by stage, call "
                "ms.simulate(policy) with the same paths and seed."
            )

    def summary(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), tail: float = 0.05
    ) -> pd.DataFrame:
        """A row for each stage and recorded number, with its `mean`, quantiles and `cvar`.

        Parameters
        ----------
        quantiles : sequence of float
            Each gives a column, such as `q05`.
        tail : float
            `cvar` is the mean of the highest `tail`, or of the lowest if the model maximises.

        Examples
        --------
        >>> summary = ms.simulate(policy, exact=True).summary()
        >>> summary.query("name == 'inflow'")["mean"].round().tolist()
        [50.0, 50.0, 50.0]
        """
        self._require_records()
        keys, rows = [], []
        for t, entries in self._records.by_stage():
            for (kind, name, labels), found in self._by_quantity(entries).items():
                parts = [self._records.read(entry, lines) for entry, lines in found]
                paths, values = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
                weights = None if self.probabilities is None else self.probabilities[paths]
                rows.append(self._statistics(values, weights, quantiles, tail))
                keys += [(t, kind, name, label) for label in labels]
        columns = ["mean", *(f"q{100 * level:02g}" for level in quantiles), "cvar"]
        numbers = pd.DataFrame(np.concatenate(rows) + 0.0, columns=columns)
        table = pd.concat([pd.DataFrame(keys, columns=["t", *_WORDS]), numbers], axis=1)
        if self._has_units:
            table["unit"] = list(map(self._records.unit, table.kind, table.name))
        return self._dated(table)

    def _by_quantity(self, entries: list[Entry]) -> dict[tuple, list[tuple[Entry, slice]]]:
        found: dict[tuple, list[tuple[Entry, slice]]] = {}
        for entry in entries:
            for kind, name, labels, lines in self._records.quantities(entry.node):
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
        worse = 1 - below if self._records.definition.sign > 0 else below - mass
        in_tail = np.clip(tail - worse, 0, mass)
        return np.column_stack(
            [
                (mass * ranked).sum(axis=1),
                *(ranked[np.arange(len(ranked)), rank] for rank in ranks),
                (in_tail * ranked).sum(axis=1) / in_tail.sum(axis=1),
            ]
        )

    def _summary(self) -> tuple[str, text.Facts, list[str]]:
        definition, names = self._records.definition, self._records.names
        word = "cost" if definition.sign > 0 else "profit"
        facts = [(f"mean {word}{in_currency(definition)}", text.estimate(self.mean, self.interval))]
        if np.ptp(self.costs):
            low, median, high = (text.number(self.quantile(x)) for x in (0.05, 0.5, 0.95))
            facts += [
                ("median", median),
                ("9 paths in 10", f"{low} to {high}"),
                ("mean of the worst 5%", text.number(self.cvar())),
            ]
        if names is not None and self.paths > 1:
            ranked = np.argsort(definition.sign * self.costs, kind="stable")
            for which, at in (("best", ranked[0]), ("worst", ranked[-1])):
                total = text.number(float(self.costs[at]), 6)
                facts.append((f"{which} path", f"{names[at]}, with {total}"))
        if self.risk_adjusted is not None and not definition.is_risk_neutral:
            facts.append((f"risk-adjusted {word}", text.number(self.risk_adjusted)))
        for name, estimate in self.reliability.items():
            verb = "holds with probability" if estimate.kind == "chance" else "buffered probability"
            reached = text.estimate(estimate.probability, estimate.interval)
            facts.append((name, f"{verb} {reached}, target {estimate.target:g}"))
        how = "Exact simulation of all" if self.exact else "Simulation of"
        count = f"{self.paths:,}"
        if names is not None:
            count += " given" if self.probabilities is None else " weighted"
        return f"{how} {count} path{'s' * (self.paths > 1)}", facts, self.notes


def records_of(result: Simulation) -> Records:
    """The door to a simulation's internals for the other rooms. It is no part of the public API."""
    return result._records


def in_currency(definition: ModelDefinition) -> str:
    """For the end of a heading."""
    return f" ({definition.currency})" if definition.currency else ""
