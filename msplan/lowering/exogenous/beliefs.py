"""The belief in each hidden regime, moved on by Bayes' rule."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msplan.arrays import Floats, Ints, changed
from msplan.errors import InputError
from msplan.lowering.model import LoweredModel
from msplan.lowering.stage import LoweredStage
from msplan.model.definition import ModelDefinition, Random, StageDefinition
from msplan.model.hidden import BELIEF, log_densities, regimes_by_stage
from msplan.model.tape import Op
from msplan.scenarios.nodes import Arcs
from msplan.scenarios.values import nearest_centre, spread
from msplan.tolerances import PROBABILITY_SUM

_DIGITS = 10  # Outcomes that agree to this many decimals of their spread are the same.


class Likelihood:
    """Of an outcome of one stage, in each of its regimes."""

    def __init__(self, stages: list[StageDefinition]) -> None:
        randoms = list(zip(*(stage.randoms for stage in stages), strict=True))
        sampled = [each for each in randoms if each[0].is_sampled]
        groups = [[each] for each in randoms if not each[0].is_sampled] + [sampled] * bool(sampled)
        symbols = stages[0].tape.symbols(Op.RANDOM)
        self._parts = [_Evidence(group, symbols) for group in groups]
        self._regimes = len(stages)

    def __call__(self, outcomes: Floats) -> Floats:
        """[outcome, regime], up to a factor for each outcome."""
        found = np.ones((len(outcomes), self._regimes))
        for part in self._parts:
            found *= part.likelihoods(outcomes)
        return found


class _Evidence:
    """Randoms that are drawn together. `randoms[i][regime]` is the `i`th in that regime."""

    def __init__(self, randoms: list[tuple[Random, ...]], symbols: Ints) -> None:
        self._randoms = randoms
        self._columns = [np.searchsorted(symbols, each[0].indices) for each in randoms]
        regimes = list(zip(*randoms, strict=True))
        values = np.vstack([np.hstack([random.values for random in own]) for own in regimes])
        chances = [own[0].probabilities for own in regimes]
        regime, chance = np.repeat(range(len(regimes)), list(map(len, chances))), np.hstack(chances)
        values, regime, chance = values[chance > 0], regime[chance > 0], chance[chance > 0]
        self._scale = spread(values)
        self._points, which = np.unique(self._placed(values), axis=0, return_inverse=True)
        self._masses = np.zeros((len(self._points), len(regimes)))
        np.add.at(self._masses, (which.ravel(), regime), chance)

    def _placed(self, values: Floats) -> Floats:
        return (values / self._scale).round(_DIGITS) + 0.0

    def likelihoods(self, outcomes: Floats) -> Floats:
        """An outcome that is not listed goes by the densities, or else by the nearest that is."""
        placed = self._placed(outcomes[:, np.hstack(self._columns)])
        known = {point.tobytes(): at for at, point in enumerate(self._points)}
        which = np.array([known.get(point.tobytes(), -1) for point in placed])
        if not (is_new := which < 0).any():
            return self._masses[which]
        which[is_new] = nearest_centre(placed[is_new], self._points)
        found = self._masses[which]
        if self._randoms[0][0].is_sampled:
            logarithms = np.zeros_like(found[is_new])
            for each, columns in zip(self._randoms, self._columns, strict=True):
                if (own := log_densities(each, outcomes[is_new][:, columns])) is not None:
                    logarithms += own
            is_possible = np.isfinite(top := logarithms.max(axis=1))
            rows = np.flatnonzero(is_new)[is_possible]
            found[rows] = np.exp(logarithms[is_possible] - top[is_possible, None])
        return found


@dataclass(eq=False)
class BeliefProcess:
    """A `Process`. `moves` has a row for each regime before this stage, and last for the root."""

    stage: LoweredStage
    incoming: Ints
    passed: Ints
    columns: Ints
    units: Floats
    moves: Floats
    likelihood: Likelihood

    @cached_property
    def _listed(self) -> Floats:
        return self.likelihood(self.stage.definition.outcomes)

    def listed_step(self, states: Floats, which: Ints) -> tuple[Floats, Floats]:
        return self.stage.table[which], self._posterior(states, self._listed[which])

    def step(self, states: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        if len(self.incoming):
            check_beliefs(states * self.units, may_be_zero=bool(self.moves[-1].any()))
        posterior = self._posterior(states, self.likelihood(outcomes))
        return self.stage.checked_table(outcomes), posterior

    def _posterior(self, states: Floats, likelihoods: Floats) -> Floats:
        """An outcome that the belief held impossible is judged by its likelihoods alone."""
        prior = self.moves[-1:]
        if len(self.incoming):
            prior = (states * self.units) @ self.moves[:-1]
            prior = np.where(prior.any(axis=1, keepdims=True), prior, self.moves[-1])
        joint = prior * likelihoods
        if not joint.any(axis=1).all():
            for instead in (likelihoods * self.moves.any(axis=0), prior):
                joint = np.where(joint.any(axis=1, keepdims=True), joint, instead)
        posterior = np.zeros((len(joint), len(self.units)))
        posterior[:, : joint.shape[1]] = joint / joint.sum(axis=1, keepdims=True)
        return posterior / self.units


def check_beliefs(beliefs: Floats, *, may_be_zero: bool = False) -> None:
    totals = beliefs.sum(axis=1)
    is_whole = (np.abs(totals - 1) <= PROBABILITY_SUM) | (may_be_zero & (totals == 0))
    if not (fits := is_whole & (beliefs >= 0).all(axis=1)).all():
        raise InputError(
            f"{BELIEF!r} has a probability for each regime, which sum to 1, and not "
            f"{beliefs[fits.argmin()].tolist()}. Pass on the one that the last decision gave."
        )


def moves_into(definition: ModelDefinition, t: int) -> Floats:
    """The transition matrix into stage `t`, with a last row for the root."""
    graph = definition.graph
    regimes = [node.regime for node in graph.nodes]
    moves = np.zeros((max(regimes) + 2, sum(node.t == t for node in graph.nodes)))
    rows: list[tuple[int, Arcs]] = [(node.regime, node.children) for node in graph.nodes]
    for regime, arcs in [*rows, (-1, graph.root)]:
        if arcs and graph.nodes[arcs[0][0]].t == t:
            moves[regime, [regimes[child] for child, _ in arcs]] = [p for _, p in arcs]
    return moves


def belief_stages(model: LoweredModel) -> dict[int, LoweredStage]:
    definition, stages = model.definition, {}
    for t, nodes in regimes_by_stage(model.graph).items():
        moves, likelihood = (
            moves_into(definition, t),
            Likelihood([definition.stages[n] for n in nodes]),
        )
        for node in filter(model.stages.__contains__, nodes):
            stage, own = model.stages[node], definition.stages[node]
            outgoing = own.outgoing[BELIEF].indices
            incoming = [s for block in own.incoming if block.name == BELIEF for s in block.indices]
            process = BeliefProcess(
                stage,
                np.searchsorted(own.tape.symbols(Op.INCOMING), incoming),
                np.flatnonzero(np.isin(model.links[node].symbols, outgoing)),
                stage.column_of[outgoing],
                np.ones(len(outgoing)) if own.units is None else own.units.symbols[outgoing],
                moves,
                likelihood,
            )
            stages[node] = changed(stage, process=process)
    return stages
