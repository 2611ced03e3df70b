"""A simulation's records boiled down: for the elements worth showing, quantiles by stage."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.report.balances import balances
from msplan.report.roles import Roles
from msplan.simulation.records import Entry, Quantity, Records
from msplan.simulation.result import Simulation, records_of

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
MOST_PANELS, MOST_ARRAYS, MOST_STAGES = 8, 6, 200
_MOST_ELEMENTS, _MOST_POINTS, _NOISE = 24, 35_000, 1e-9
_LAPS, _LEAST_STAGES = 4, 24  # Of a cyclic graph.

Key = tuple[str, str]
"""A kind and an array's name. All the scalars of a kind are one group, with no name."""

Spread = dict[int, Floats]
"""For each stage, the quantiles at `LEVELS` and then the mean."""


@dataclass
class Group:
    """`sizes` has every element's largest root mean square, and `spreads` the elements shown.

    `whole` is for a large array's sum, or its mean if it holds prices.
    """

    kind: str
    name: str
    sizes: dict[str, float] = field(default_factory=dict)
    spreads: dict[str, Spread] = field(default_factory=dict)
    whole: Spread = field(default_factory=dict)

    @property
    def is_price(self) -> bool:
        return self.kind in ("value", "dual")

    @property
    def is_large(self) -> bool:
        return len(self.nonzero) > MOST_PANELS

    @cached_property
    def nonzero(self) -> list[str]:
        """Read it only once `sizes` is complete."""
        least = _NOISE * max(self.sizes.values())
        return [label for label, size in self.sizes.items() if size > max(least, _NOISE)]


@dataclass(frozen=True)
class Spreads:
    """`omitted` are the groups beyond the first few of a kind. `extent` is a clause for a
    caption, if not every stage is kept."""

    groups: dict[Key, Group]
    omitted: list[Group]
    extent: str = ""


def spreads_of(result: Simulation, roles: Roles, kinds: tuple[str, ...] | None = None) -> Spreads:
    records = records_of(result)
    depths, graph, extent = list(records.by_stage()), records.definition.graph, ""
    laps = max(_LAPS * len({node.t for node in graph.nodes}), _LEAST_STAGES)
    if graph.is_cyclic and records.names is None and len(depths) > laps:
        depths, extent = depths[:laps], f", over the first {laps} stages of an endless horizon"
    stride = math.ceil(len(depths) / MOST_STAGES)
    if stride > 1:  # Picking single stages would turn a daily cycle into a false, slower one.
        extent += f", with each point covering {stride} stages"
    reader, groups = _RecordReader(records, roles, kinds), dict[Key, Group]()
    for _, entries in depths:
        for key, labels, _, values in reader.read(entries):
            sizes = groups.setdefault(key, Group(*key)).sizes
            for label, size in zip(labels, np.sqrt((values**2).mean(axis=1)).tolist(), strict=True):
                sizes[label] = max(sizes.get(label, 0.0), size)
    omitted, counts = [], dict[str, int]()
    for key, group in list(groups.items()):
        counts[group.kind] = counts.get(group.kind, 0) + bool(group.name and group.nonzero)
        if group.name and group.nonzero and counts[group.kind] > MOST_ARRAYS:
            omitted.append(groups.pop(key))
    windows = [depths[at : at + stride] for at in range(0, len(depths), stride)]
    room = _MOST_POINTS // max(len(windows) * len(groups), 1)
    for group in groups.values():
        labels, most = group.nonzero, int(np.clip(room, 3, _MOST_ELEMENTS))
        if group.is_large:
            labels = sorted(labels, key=lambda label: -group.sizes[label])[:most]
        group.spreads = {label: {} for label in labels}
    for window in windows:
        entries = [entry for _, own in window for entry in own]
        _add_stage(result, groups, window[0][0], reader.read(entries))
    return Spreads(groups, omitted, extent)


Piece = tuple[Key, list[str], Ints, Floats]


def _add_stage(
    result: Simulation, groups: dict[Key, Group], depth: int, pieces: Iterator[Piece]
) -> None:
    found: dict[tuple[Key, str | None], list] = defaultdict(list)
    for key, labels, paths, values in pieces:
        if (group := groups.get(key)) is None:
            continue
        for label, row in zip(labels, values, strict=True):
            if label in group.spreads:
                found[key, label].append((paths, row))
        if group.name and group.is_large:
            found[key, None].append((paths, values.mean(0) if group.is_price else values.sum(0)))
    for (key, element), parts in found.items():
        paths, row = (np.concatenate(each) for each in zip(*parts, strict=True))
        weights = None if result.probabilities is None else result.probabilities[paths]
        summary = np.append(_quantiles(row, weights), np.average(row, weights=weights))
        summary[np.abs(summary) < _NOISE * max(groups[key].sizes.get(element or "", 0), 1)] = 0
        spread = groups[key].whole if element is None else groups[key].spreads[element]
        spread[depth] = summary


def _quantiles(values: Floats, weights: Floats | None) -> Floats:
    if weights is not None:
        return np.quantile(values, LEVELS, weights=weights, method="inverted_cdf")
    return np.sort(values)[np.ceil(np.multiply(LEVELS, len(values)) - 1e-9).astype(int) - 1]


class _RecordReader:
    """A simulation's records in the kinds that a report draws.

    The dual of a state's balance comes out as kind "value": what one more unit is worth. Inputs
    held as states come out as "random", and what is internal is left out.
    """

    def __init__(self, records: Records, roles: Roles, kinds: tuple[str, ...] | None) -> None:
        self._records, self._roles, self._kinds = records, roles, kinds
        self._balances: dict[Hashable, dict[str, Floats]] = {}

    def read(self, entries: list[Entry]) -> Iterator[Piece]:
        """Like nodes are taken together."""
        alike = defaultdict(list)
        for entry in entries:
            quantities, carried = (
                self._records.quantities(entry.node),
                self._balances_at(entry.node),
            )
            paths, table = self._records.read(entry, slice(0, quantities[-1].lines.stop))
            if carried:
                table = table.copy()
                for kind, name, _, lines in quantities:
                    if kind == "dual" and name in carried:
                        table[lines] *= -self._records.definition.sign * carried[name][:, None]
            alike[id(quantities), *carried].append((entry.node, paths, table))
        for parts in alike.values():
            nodes, each, tables = zip(*parts, strict=True)
            yield from self._pieces(nodes[0], np.concatenate(each), np.hstack(tables))

    def _balances_at(self, node: int) -> dict[str, Floats]:
        stage = self._records.definition.stages[node]
        key = id(stage.rows), stage.constraints, stage.variables, stage.incoming
        if key not in self._balances:
            self._balances[key] = balances(stage)
        return self._balances[key]

    def _pieces(self, node: int, paths: Ints, table: Floats) -> Iterator[Piece]:
        is_finite = np.isfinite(table)
        for quantity in self._records.quantities(node):
            kind, (_, name, labels, lines) = self._kind(node, quantity), quantity
            is_wanted = kind and (self._kinds is None or kind in self._kinds)
            if is_wanted and labels and is_finite[lines].all():
                if labels == [""]:
                    name, labels = "", [name]
                yield (kind, name), labels, paths, table[lines]

    def _kind(self, node: int, quantity: Quantity) -> str:
        """Empty for what is not drawn."""
        kind, name, roles = quantity.kind, quantity.name, self._roles
        if kind == "dual":
            if name in roles.rows:
                return ""
            return "value" if name in self._balances_at(node) else kind
        if kind == "observed":
            return "" if name in roles.inputs else "random"
        if kind == "objective" or roles.is_decision(name):
            return kind
        return "random" if name in roles.inputs else ""
