"""A finished model as plain data: what the methods read, and what a run folder holds."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.errors import ModelError
from msplan.model.calendar import label_beyond
from msplan.model.horizon import expected_stages, most_stages
from msplan.model.labels import Axes, Shape, element_labels
from msplan.model.risk import Expectation, Measure, PlacedWasserstein, Wasserstein
from msplan.model.tape import Tape
from msplan.model.transport import distances
from msplan.scenarios.graph import Graph
from msplan.scenarios.nodes import Arcs
from msplan.scenarios.outcomes import Sampler

MOST_TRANSPORTED = 3000  # Outcomes under `Wasserstein`, whose work grows as their square.


@dataclass(frozen=True, eq=False)
class Block:
    """A named array of neighbouring symbols, or of neighbouring rows, from `first` on."""

    name: str
    shape: Shape
    axes: Axes
    first: int
    line: str

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def indices(self) -> Ints:
        return np.arange(self.first, self.first + self.size)

    @cached_property
    def labels(self) -> list[str]:
        return element_labels(self.shape, self.axes)

    def element_names(self) -> list[str]:
        return [f"{self.name}[{label}]" if self.shape else self.name for label in self.labels]


@dataclass(frozen=True, eq=False)
class Variable(Block):
    """A variable, or a state's outgoing side."""

    is_state: bool


@dataclass(frozen=True, eq=False)
class Incoming(Block):
    initial: Floats | None


@dataclass(frozen=True, eq=False)
class Random(Block):
    """`values` has one flat outcome a row. A sampled random's are its training sample.

    Listed outcomes have a `sampler` if they stand for a distribution, as an autoregression's do.
    """

    values: Floats
    probabilities: Floats
    is_sampled: bool
    sampler: Sampler | None  # A saved run lacks the user's own function.


@dataclass(frozen=True, eq=False)
class Rows(Block):
    """Rows of `StageDefinition.rows`. `name` is empty if the user gave none."""

    @property
    def title(self) -> str:
        return f"constraint {self.name!r}" if self.name else "the constraint"


@dataclass(frozen=True, eq=False)
class Constraint(Rows):
    """Each row, which is left side minus right side, compares with zero."""

    sense: Literal["==", "<=", ">="]


@dataclass(frozen=True, eq=False)
class Limit(Rows):
    """Random bounds on the variable `name`."""

    side: Literal["lower", "upper"]


@dataclass(frozen=True, eq=False)
class Reliability(Rows):
    """A positive row fails. `chance`: no row fails, with at least `probability`. `buffered`: the
    buffered probability that the largest row fails is at most `probability`."""

    kind: Literal["chance", "buffered"]
    probability: float


@dataclass(frozen=True, eq=False)
class Observation(Rows):
    """What a table of scenarios records in place of the random `through`."""

    through: str


@dataclass(frozen=True, eq=False)
class StageUnits:
    """What 1 in a scaled stage is in the user's units: of each symbol, each row, and the cost."""

    symbols: Floats
    rows: Floats
    cost: float


@dataclass(frozen=True, eq=False)
class StageDefinition:
    """One node's problem. `cost` is a single row, and is minimised whatever the model's sense.

    `lower`, `upper`, `integer` and `start` have an entry for each symbol; `start` is NaN where
    none was given. States appear in `variables` and `incoming` only on the sides that are used.
    """

    title: str
    tape: Tape
    lower: Floats
    upper: Floats
    integer: Bools
    start: Floats
    variables: tuple[Variable, ...]
    incoming: tuple[Incoming, ...]
    randoms: tuple[Random, ...]
    cost: sparse.csr_array
    cost_line: str
    rows: sparse.csr_array
    constraints: tuple[Constraint, ...]
    limits: tuple[Limit, ...]
    reliabilities: tuple[Reliability, ...]
    observations: tuple[Observation, ...]
    risk: Measure
    units: StageUnits | None = None  # Only a scaled copy has them.

    @cached_property
    def outgoing(self) -> dict[str, Variable]:
        return {block.name: block for block in self.variables if block.is_state}

    @property
    def outcomes(self) -> Floats:
        """One joint outcome a row, and one column for each of the tape's random symbols."""
        return self._joint[0]

    @property
    def probabilities(self) -> Floats:
        return self._joint[1]

    @property
    def outcome_count(self) -> int:
        """The rows of `outcomes`, without listing them."""
        groups = self._independent_groups()
        return math.prod(int(np.count_nonzero(group[0].probabilities)) for group in groups)

    @cached_property
    def _joint(self) -> tuple[Floats, Floats]:
        if not self.randoms:
            return np.empty((1, 0)), np.ones(1)
        if len(self.randoms) == 1 and (only := self.randoms[0]).probabilities.all():
            return np.ascontiguousarray(only.values, float), only.probabilities
        groups = self._independent_groups()
        counts = [len(group[0].values) for group in groups]
        every = np.arange(math.prod(counts))
        picks = [every // math.prod(counts[at + 1 :]) % count for at, count in enumerate(counts)]
        probabilities = np.ones(len(every))
        for group, pick in zip(groups, picks, strict=True):
            probabilities *= group[0].probabilities[pick]
        possible = probabilities > 0
        chosen = {
            random.name: random.values[pick[possible]]
            for group, pick in zip(groups, picks, strict=True)
            for random in group
        }
        return self._side_by_side(chosen, int(possible.sum())), probabilities[possible]

    def _independent_groups(self) -> list[list[Random]]:
        sampled = [random for random in self.randoms if random.is_sampled]
        listed = [[random] for random in self.randoms if not random.is_sampled]
        return [*listed, sampled] if sampled else listed

    @property
    def is_sampled(self) -> bool:
        return any(random.is_sampled or random.sampler for random in self.randoms)

    @property
    def can_draw_fresh(self) -> bool:
        return self.is_sampled and all(one.sampler for one in self.randoms if one.is_sampled)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Rows as in `outcomes`: fresh ones if `can_draw_fresh`, and otherwise from among those."""
        chosen = {}
        for group in self._independent_groups():
            pick = rng.choice(len(group[0].values), count, p=group[0].probabilities)
            for random in group:
                if random.sampler and self.can_draw_fresh:
                    chosen[random.name] = random.sampler.draw(rng, count).reshape(count, -1)
                else:
                    chosen[random.name] = random.values[pick]
        return self._side_by_side(chosen, count)

    def _side_by_side(self, chosen: dict[str, Floats], count: int) -> Floats:
        return np.hstack([np.empty((count, 0)), *(chosen[random.name] for random in self.randoms)])


@dataclass(frozen=True, eq=False)
class ModelDefinition:
    """`sign` is -1 if the user maximises: `sign` x a cost here is the value in the user's sense.

    `discounts` has, for each node, the discount of what follows it. `bound` is the user's floor
    under every cost-to-go, as a cost. `unit_names` has the unit of each variable, state and random
    that was given one.
    """

    graph: Graph
    stages: tuple[StageDefinition, ...]
    discounts: Floats
    sign: int
    bound: float | None
    calendar: pd.Index | None = None
    currency: str | None = None
    unit_names: Mapping[str, str] = field(default_factory=dict)
    first_stage_risk: Measure = field(default_factory=Expectation)

    def stage_label(self, t: int) -> Hashable:
        """The calendar's date or name for stage `t`, or None if it has none."""
        if self.calendar is None:
            return None
        if t < len(self.calendar):
            return self.calendar[t]
        return label_beyond(self.calendar, self.graph, t)

    @cached_property
    def reachable(self) -> list[int]:
        """The nodes that a path can visit, in time order."""
        seen, waiting = set(), [node for node, _ in self.graph.root]
        while waiting:
            if (node := waiting.pop()) not in seen:
                seen.add(node)
                waiting.extend(child for child, _ in self.graph.nodes[node].children)
        return sorted(seen)

    @cached_property
    def is_risk_neutral(self) -> bool:
        return self.first_stage_risk == Expectation() and all(
            self.stages[node].risk == Expectation()
            for node in self.reachable
            if self.graph.nodes[node].children
        )

    def risk_after(self, node: int) -> Measure:
        """The measure over a node's branches, in their order. The root is node -1."""
        if node < 0:
            measure, arcs = self.first_stage_risk, self.graph.root
        else:
            measure, arcs = self.stages[node].risk, self.graph.nodes[node].children
        if type(measure) is not Wasserstein:
            return measure
        if (key := (measure, tuple(child for child, _ in arcs))) not in self._placed:
            self._placed[key] = PlacedWasserstein(measure.radius, distances(self._values(arcs)))
        return self._placed[key]

    @cached_property
    def _placed(self) -> dict[Hashable, Measure]:
        return {}

    def _values(self, arcs: Arcs) -> list[Floats]:
        """For each child, the numbers that its outcomes are measured by."""
        stages = [self.stages[child] for child, _ in arcs]
        if sum(stage.outcome_count for stage in stages) > MOST_TRANSPORTED:
            raise ModelError(
                f"Wasserstein takes at most {MOST_TRANSPORTED:,} outcomes, and "
                f"{stages[0].title} has more. Reduce them with ms.scenarios.reduce."
            )
        if len({tuple((r.name, r.shape) for r in stage.randoms) for stage in stages}) > 1:
            raise ModelError(
                f"Wasserstein measures distances between outcomes, so {stages[0].title} and the "
                "other nodes that may take its place need the same randoms, in the same order."
            )
        if stages[0].randoms or len(stages) == 1:
            return [stage.outcomes for stage in stages]
        if self.graph.series is None:
            raise ModelError(
                f"Wasserstein measures distances between outcomes, but {stages[0].title} has no "
                "randoms, and no numbers as its node's data. Give it one or the other."
            )
        return [self.graph.numbers(child)[None] for child, _ in arcs]

    @cached_property
    def discounted_stages(self) -> float:
        """On a cyclic graph: at least the discounted count of stages from any node on. Under a
        risk measure it holds for every path, and otherwise for their mean."""
        count = expected_stages if self.is_risk_neutral else most_stages
        return count(self.graph, self.discounts, self.reachable)

    @property
    def decay(self) -> float:
        """On a cyclic graph: one discount a stage that stands for the discounts and exits."""
        return round(1 - 1 / self.discounted_stages, 13)

    @cached_property
    def scenario_count(self) -> float:
        """The leaves of the full scenario tree: infinite on a cyclic graph, or past 1e308."""
        if self.graph.is_cyclic:
            return math.inf
        leaves = [0.0] * len(self.stages)
        for node in reversed(self.reachable):
            below = sum(leaves[child] for child, _ in self.graph.nodes[node].children)
            leaves[node] = self.stages[node].outcome_count * (below or 1.0)
        return sum(leaves[node] for node, _ in self.graph.root)
