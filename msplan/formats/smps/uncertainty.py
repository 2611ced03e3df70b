"""A stoch file's content as a graph, and as the randoms of each of its stages."""

from typing import Any

import numpy as np
import pandas as pd

from msplan.errors import mistake, warn
from msplan.files import distinct
from msplan.formats.building import normalised
from msplan.formats.smps import tree
from msplan.formats.smps.lines import Line
from msplan.formats.smps.places import Place, Places
from msplan.formats.smps.stoch import FAMILIES, Continuous, Stoch, StochBlock
from msplan.formats.smps.tree import PlaceOutcomes
from msplan.model.stage import Stage
from msplan.scenarios.discrete_blocks import DiscreteBlocks
from msplan.scenarios.graph import Graph
from msplan.validation import check_number_count

MAX_LISTED = 10_000
DEFAULT_SAMPLES = 200
_CONVENTIONS = {
    "LOGNORM": "the mean and the variance of the logarithm",
    "GAMMA": "the scale and then the shape",
}


class Uncertainty:
    def __init__(self, stoch: Stoch, places: Places, samples: int | None) -> None:
        self._places = places
        self._samples = samples
        self._told: set[str] = set()
        self._blocks: list[list[PlaceOutcomes]] = [[] for _ in places.periods.names.names]
        self._continuous: list[list[Continuous]] = [[] for _ in self._blocks]
        spanning: list[PlaceOutcomes] = []
        for block in stoch.blocks:
            table = self._table(block)
            periods = set(map(places.period, table.places))
            self._compare_periods(block.line, block.stated_period, min(periods), block.name)
            (spanning if len(periods) > 1 else self._blocks[min(periods)]).append(table)
        for entry in stoch.continuous:
            period, label = places.period(entry.place), places.label(entry.place)
            self._compare_periods(entry.line, entry.stated_period, period, label)
            self._continuous[period].append(entry)
            if reading := _CONVENTIONS.get(entry.family):
                message = f"{entry.line.place}: the parameters of {entry.family} are read as"
                self._tell_once(entry.family, f"{message} {reading}. Tools differ on this.")
        self.graph, self._of_node = self._graph(stoch, spanning)

    def _table(self, block: StochBlock) -> PlaceOutcomes:
        """Later outcomes need list only where they differ from the first."""
        places = list(dict.fromkeys(place for outcome in block.outcomes for place in outcome))
        if not places:
            raise block.line.error(f"{block.name} has no entries.")
        check_number_count(len(places) * len(block.outcomes), block.name)
        first = tuple(map(block.outcomes[0].get, places, map(self._places.value, places)))
        tree.require_finite(places, first, self._places, block.line.place)
        values = np.array([list(map(outcome.get, places, first)) for outcome in block.outcomes])
        probabilities = normalised(block.probabilities, f"{block.name} ({block.line.place})")
        return PlaceOutcomes(places, values[probabilities > 0], probabilities[probabilities > 0])

    def _compare_periods(self, line: Line, stated: str | None, period: int, what: str) -> None:
        names = self._places.periods.names
        if stated is not None and names.find(stated) != period:
            self._tell_once(
                "period",
                f"{line.place}: {what} is labelled {stated}, but the time file puts it in "
                f"{names.names[period]}. Wherever the two differ, the time file is followed.",
            )

    def _tell_once(self, topic: str, message: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            warn(message)

    def _graph(
        self, stoch: Stoch, spanning: list[PlaceOutcomes]
    ) -> tuple[Graph, list[PlaceOutcomes]]:
        if stoch.scenarios and spanning:
            raise stoch.scenarios[0].line.error(
                "SCENARIOS together with blocks that span several periods is not supported."
            )
        if stoch.scenarios:
            found = (place for scenario in stoch.scenarios for place in scenario.values)
            random = tree.by_period(found, self._places)
            return tree.fold(tree.scenario_paths(stoch.scenarios, random, self._places), random)
        random = tree.by_period((place for t in spanning for place in t.places), self._places)
        return tree.fold(tree.block_paths(spanning, random, self._places), random)

    def declare(self, stage: Stage, node: int) -> tuple[list[Place], list[Any]]:
        """Give the stage its randoms. Returns their places, and the vectors that hold them."""
        tables = [table for table in (self._of_node[node], *self._blocks[stage.t]) if table.places]
        places = [place for table in tables for place in table.places]
        values = [self._declare_discrete(stage, tables, places)] if tables else []
        for family in FAMILIES:
            if entries := [entry for entry in self._continuous[stage.t] if entry.family == family]:
                places += [entry.place for entry in entries]
                values.append(self._declare_continuous(stage, family, entries))
        fixed = {place.column for place in places if place.kind == "FX"}
        for place in places:
            if place.kind in ("UP", "LO") and place.column in fixed:
                name = self._places.core.columns.names[place.column]
                raise mistake(f"{name} has both a random FX and a random {place.kind} bound.")
        return places, values

    def _declare_discrete(
        self, stage: Stage, tables: list[PlaceOutcomes], places: list[Place]
    ) -> Any:
        blocks = DiscreteBlocks(
            tuple(table.values for table in tables),
            tuple(table.probabilities for table in tables),
            tuple(distinct(map(self._places.label, places))),
        )
        count, samples = blocks.combinations, self._samples or DEFAULT_SAMPLES
        most = self._samples or max(MAX_LISTED, *(len(table.values) for table in tables))
        if count <= (1 if self._continuous[stage.t] else most):
            return stage.random("data", blocks.listed())
        digits = count.bit_length() * 30103 // 100_000
        self._tell_sampled(stage, f"{count:,}" if digits < 12 else f"about 10^{digits}")
        return stage.random("data", blocks, samples=samples)

    def _declare_continuous(self, stage: Stage, family: str, entries: list[Continuous]) -> Any:
        from scipy import stats

        labels = distinct(self._places.label(entry.place) for entry in entries)
        first, second = (pd.Series(x, labels) for x in np.array([e.parameters for e in entries]).T)
        with np.errstate(over="ignore"):
            distribution = {
                "UNIFORM": lambda: stats.uniform(first, second - first),
                "NORMAL": lambda: stats.norm(first, np.sqrt(second)),
                "LOGNORM": lambda: stats.lognorm(np.sqrt(second), scale=np.exp(first)),
                "GAMMA": lambda: stats.gamma(second, scale=first),
                "BETA": lambda: stats.beta(first, second),
            }[family]()
        self._tell_sampled(stage, "")
        draw = stage.random(family.lower(), distribution, samples=self._samples or DEFAULT_SAMPLES)
        offsets, factors = np.array([(entry.offset, entry.factor) for entry in entries]).T
        return offsets + factors * draw

    def _tell_sampled(self, stage: Stage, count: str) -> None:
        if self._samples is None:
            what = "continuous distributions" if self._continuous[stage.t] else f"{count} outcomes"
            self._tell_once(
                "sampled",
                f"{self._places.periods.names.names[stage.t]} has {what}, so it is trained on a "
                f"sample of {DEFAULT_SAMPLES}, and a bound holds for that sample. The setting "
                "samples= changes the size.",
            )
