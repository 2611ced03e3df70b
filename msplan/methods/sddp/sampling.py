"""Sampling schemes: how the forward pass chooses its path.

A scheme decides only where cuts are made. The backward pass always uses the model's own outcomes
and probabilities, so the bound is valid under any scheme.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.core.sample_paths import ENDED, Paths, pick, sampled_paths
from msplan.errors import InputError, warn
from msplan.lowering.model import LoweredModel
from msplan.model.definition import ModelDefinition
from msplan.model.tape import Op
from msplan.random_streams import Stream

__all__ = ["Branching", "Historical", "InSample", "OutOfSample", "RiskAdjusted", "Scheme"]

_FRESH_BLOCK, _LONGEST_FRESH_PATH = 100, 1000


class Unlisted(NamedTuple):
    """A node with values for its randoms that need not be among its outcomes."""

    node: int
    values: Floats
    observed: dict[str, Floats]


class Branching:
    """A point on a forward path at which a scheme chooses what comes next.

    A branch is a child node with one of its outcomes. `depth` counts the stages so far, `rng` gives
    seeded random numbers, and `iteration` counts from 0, offset by the path's number within it.
    """

    def __init__(self, model: LoweredModel, rng: np.random.Generator, iteration: int) -> None:
        self.rng = rng
        self.iteration = iteration
        self.depth = 0
        self._model = model
        self._is_fair = True

    @property
    def probabilities(self) -> Floats:
        """Each branch's probability."""
        return self._group.probabilities.copy()

    def values(self, random: str) -> Floats:
        """A random's value in each branch, as `[branch, ...]`.

        Parameters
        ----------
        random : str
            The random's name.

        Examples
        --------
        >>> class Driest(ms.sampling.Scheme):
        ...     def choose(self, branching):
        ...         return branching.values("inflow").argmin()
        >>> dry = ms.train(dam(), iterations=3, sampling=Driest())
        """
        parts = []
        for child in self._group.children:
            stage = self._model.definition.stages[child]
            block = next((block for block in stage.randoms if block.name == random), None)
            if block is None:
                raise InputError(f"{stage.title.capitalize()} has no random {random!r}.")
            columns = np.searchsorted(stage.tape.symbols(Op.RANDOM), block.indices)
            parts.append(stage.outcomes[:, columns].reshape(-1, *block.shape))
        return np.concatenate(parts)

    def costs(self) -> Floats | None:
        """Each branch's cost with its cost-to-go, or its negated profit. That solves them all.

        None if a branch has no optimum at this state.

        Examples
        --------
        >>> class Dearest(ms.sampling.Scheme):
        ...     def choose(self, branching):
        ...         return branching.costs().argmax()
        >>> careful = ms.train(dam(), iterations=3, sampling=Dearest())
        """
        costs = self._solve()
        return None if costs is None else self._model.units.cost * costs

    def _draw(
        self, scheme: "Scheme", group: NodeGroup, solve: Callable[[], Floats | None]
    ) -> int | Unlisted | None:
        self._group, self._solve = group, solve
        drawn = scheme._draw(self)
        self.depth += 1
        return drawn

    def _by(self, probabilities: Floats) -> int:
        return int(pick(probabilities, self.rng.random()))


class Scheme(ABC):
    """A sampling scheme. To write your own, subclass this and implement `choose`."""

    @abstractmethod
    def choose(self, branching: Branching) -> int:
        """The number of the branch to follow.

        Parameters
        ----------
        branching : Branching
            The point on the forward path.

        Examples
        --------
        >>> class Uniform(ms.sampling.Scheme):
        ...     def choose(self, branching):
        ...         return branching.rng.integers(len(branching.probabilities))
        >>> even = ms.train(dam(), iterations=3, sampling=Uniform())
        """

    def _draw(self, branching: Branching) -> int | Unlisted | None:
        """None ends the path."""
        branch, count = self.choose(branching), len(branching._group.probabilities)
        if not isinstance(branch, Integral) or not 0 <= int(branch) < count:
            raise InputError(
                f"{type(self).__name__}.choose must return a branch's number, from 0 to "
                f"{count - 1}. It returned {branch!r:.60}."
            )
        branching._is_fair = False
        return int(branch)

    def _paths(self, definition: ModelDefinition, seed: int) -> Callable[[int], "Scheme"] | None:
        """For a scheme that draws whole paths ahead: what replays the path of a given number."""
        return None


@dataclass(frozen=True)
class InSample(Scheme):
    """Each branch by its probability: the published method's Monte Carlo sampling.

    Examples
    --------
    >>> policy = ms.train(dam(), sampling=ms.sampling.InSample())
    """

    def choose(self, branching: Branching) -> int:
        return branching._by(branching._group.probabilities)

    _draw = choose


@dataclass(frozen=True)
class RiskAdjusted(Scheme):
    """Every second path by the risk measures' weights, and the others by the probabilities.

    A nested value may rest on runs of bad outcomes that the probabilities all but never draw.

    Examples
    --------
    >>> policy = ms.train(dam(), sampling=ms.sampling.RiskAdjusted())
    """

    @staticmethod
    def _is_on(iteration: int) -> bool:
        return iteration % 2 == 1

    def choose(self, branching: Branching) -> int:
        group = branching._group
        if (
            self._is_on(branching.iteration)
            and not group.is_neutral
            and len(group.probabilities) > 1
        ):
            branching._is_fair = False
            if (costs := branching._solve()) is not None:
                return branching._by(group.weigh(costs)[0])
        return branching._by(group.probabilities)

    _draw = choose


@dataclass(frozen=True)
class OutOfSample(InSample):
    """Fresh draws of the sampled randoms, so that cuts are made beyond the training sample.

    Examples
    --------
    >>> model = ms.Model(2)
    >>> for stage in model.stages:
    ...     stage.minimize(stage.random("price", lambda rng, count: rng.random(count)))
    >>> policy = ms.train(model, iterations=3, sampling=ms.sampling.OutOfSample())
    """

    def _paths(self, definition: ModelDefinition, seed: int) -> Callable[[int], Scheme]:
        if not any(stage.can_draw_fresh for stage in definition.stages):
            raise InputError(
                "OutOfSample needs a random with a distribution or a draw function, and this "
                "model lists all its outcomes. Leave sampling out."
            )
        depths = _LONGEST_FRESH_PATH if definition.graph.is_cyclic else None
        drawn: dict[int, Paths] = {}

        def replay(number: int) -> Scheme:
            block, path = divmod(number, _FRESH_BLOCK)
            if block not in drawn:
                drawn.clear()
                drawn[block] = sampled_paths(
                    definition, seed, block, depths, fresh=True, stream=Stream.FRESH_PATHS,
                    count=_FRESH_BLOCK,
                )  # fmt: skip
            return _Replay.of(definition, drawn[block].part(path, path + 1))

        return replay


@dataclass(frozen=True, eq=False)
class Historical(InSample):
    """The paths of a table of scenarios, in turn.

    Parameters
    ----------
    scenarios : DataFrame, str or Path
        It is read as `ms.simulate` reads one.

    Examples
    --------
    >>> policy = ms.train(dam(), iterations=5, sampling=ms.sampling.Historical(history.paths(3)))
    """

    scenarios: Any

    def _paths(self, definition: ModelDefinition, seed: int) -> Callable[[int], Scheme]:
        from msplan.core.historical import historical_paths

        paths = historical_paths(definition, self.scenarios)[0]
        if paths.probabilities is not None:
            warn("Training takes the scenarios in turn, so their probabilities are not used.")
        return lambda number: _Replay.of(
            definition, paths.part(number % paths.count, number % paths.count + 1)
        )


@dataclass(frozen=True)
class _Replay(InSample):
    steps: list[Unlisted]

    @classmethod
    def of(cls, definition: ModelDefinition, path: Paths) -> "_Replay":
        steps = []
        for depth, node in enumerate(path.nodes[path.nodes != ENDED].tolist()):
            if (depth, node) in path.values:
                values = path.values[depth, node][0]
            else:
                values = definition.stages[node].outcomes[path.listed[depth, 0]]
            observed = {name: x[0] for name, x in path.recorded.get((depth, node), {}).items()}
            steps.append(Unlisted(node, values, observed))
        return cls(steps)

    def _draw(self, branching: Branching) -> Unlisted | None:  # type: ignore[override]
        branching._is_fair = False
        return self.steps[branching.depth] if branching.depth < len(self.steps) else None
