"""The default stopping rules. None of them reads the clock.

A small tree is evaluated exactly, which proves the gap. A large one gets a statistical gap.
"""

from abc import abstractmethod

import numpy as np

from msplan.core.gap import relative_gap
from msplan.methods.sddp.duality_gap import DualityGapStalling
from msplan.methods.sddp.options import CutOptions
from msplan.methods.sddp.stopping_rules import BoundStalling, Progress, Rule
from msplan.methods.sddp.training import DEFAULT_LIMIT, Training
from msplan.tolerances import OPTIMAL_GAP, SIGNIFICANT

EXACT_GAP, STATISTICAL_GAP = 1e-4, 5e-3  # The default targets.
# A default run aims for full accuracy while that is cheap, and ends short of its target once that
# is dear. Effort is counted in solves of a small linear program, of which 1e7 take about a minute.
_CHEAP_ITERATIONS, _CHEAP_EFFORT = 300, 3e6
_FEWEST_ITERATIONS, _MOST_PATHS, _MOST_EFFORT = 50, 3000, 1e7
_MOST_PROOF_EFFORT = 3e7  # For one inner bound, where a gap was asked for and no time limit.
_CUTS_SHARE = 0.5  # Of such a gap. The rest is left for the inner bound's own error.
_FINITE_PATIENCE = 5  # On a small linear tree the gap closes fully, and often late and at once.
_WINDOW = 20  # Iterations over which the paths' residuals are averaged, at the least.
_MOST_EXTRA_ROUNDS, _WITHIN_REACH = 4, 3  # A round takes about a quarter off the gap.
_FIRST_STALL = 100  # Iterations before which slow progress is not taken for none.


def stopping_rules(training: Training, options: CutOptions) -> list[Rule]:
    job, rules = training.job, list(options.stopping)
    is_default = job.stops_itself and job.gap is None and job.time_limit is None and not rules
    if not options.textbook and getattr(options, "penalty", None) is None:
        training.seek_inner_bound()
    if options.stall is not None:
        rules.append(BoundStalling(options.stall, options.stall_tolerance))
    if training.can_evaluate_exactly:
        rules.append(ExactGap(training, job.gap or (EXACT_GAP if is_default else OPTIMAL_GAP)))
    elif job.gap is not None and training.inner is not None:
        rules.append(ProvenGap(training, job.gap))
    elif job.stops_itself:
        target = job.gap or (STATISTICAL_GAP if is_default else OPTIMAL_GAP)
        rules.append(StatisticalGap(training, target))
    if job.stops_itself and training.best.may_fit:
        may_stop = job.time_limit is None and not options.stopping and options.stall is None
        rules.append(DualityGapStalling(training, may_stop=may_stop))
    if is_default:
        rules.append(EffortLimit(training))
    return rules


def termination_status(rules: list[Rule], training: Training, limit: str | None) -> str | None:
    """The first rule that is met, or else the `limit` of iterations or time that was reached."""
    if limit not in (None, "iterations"):
        return limit
    progress = Progress(training.job.monitor.log, training.gap, training.job.model.units.cost)
    return next(filter(None, (rule.status(progress) for rule in rules)), limit)


class GapTarget(Rule):
    """Evaluates the policy when that is due, and stops at the target or when progress ends."""

    def __init__(self, training: Training, target: float) -> None:
        self._training = training
        self._stated = training.target_gap = max(target, OPTIMAL_GAP)
        self._gaps: list[tuple[int, float]] = []  # Each evaluation's iteration and absolute gap.

    @abstractmethod
    def _is_due(self, target: float, waited: int) -> bool:
        """`waited` is the iterations since the last evaluation."""

    @abstractmethod
    def _converged(self, gap: float) -> str: ...

    def _is_cheap(self) -> bool:
        return self._training.iterations < _CHEAP_ITERATIONS

    def status(self, progress: Progress) -> str | None:
        training = self._training
        target = OPTIMAL_GAP if training.job.gap is None and self._is_cheap() else self._stated
        if not self._is_due(target, training.iterations - (self._gaps[-1][0] if self._gaps else 0)):
            return None
        cost = training.evaluate().high
        gap = relative_gap(training.bound, cost)
        # While the bound is 0, the relative gap stays at 1 however the policy improves.
        self._gaps.append((training.iterations, cost - training.bound if gap else 0.0))
        if gap <= target:
            return self._converged(gap)
        if not self._has_stalled():
            return None
        return self._converged(gap) if gap <= max(self._stated, SIGNIFICANT) else "stalled"

    def _has_stalled(self) -> bool:
        """Two evaluations led to no new cut; or the run's second half gained next to nothing."""
        training, done = self._training, self._training.iterations
        if len(self._gaps) > 2 and training.last_gain <= self._gaps[-3][0]:
            return True
        early = [gap for iteration, gap in self._gaps if iteration <= done // 2]
        if training.job.time_limit is not None or done < _FIRST_STALL or not early:
            return False
        late = [gap for _, gap in self._gaps[len(early) :]]
        return self._is_flat(done // 2, self._stated / 10) and min(late) >= 0.9 * min(early)

    def _is_flat(self, iterations: int, tolerance: float) -> bool:
        bounds = self._training.bounds
        return relative_gap(bounds[max(-1 - iterations, -len(bounds))], bounds[-1]) <= tolerance

    def _looks_converged(self, iterations: int, target: float) -> bool:
        """By the Bellman residuals along the last paths, whose mean estimates the gap."""
        bound, residuals = self._training.bound, self._training.residuals[-iterations:]
        return relative_gap(bound, bound + sum(residuals) / len(residuals)) <= target


class ExactGap(GapTarget):
    """Under `iterations` alone it stops nothing, but its evaluations still lead the cuts to the
    states that sampled paths miss, until the gap is closed."""

    _is_closed = False

    def status(self, progress: Progress) -> str | None:
        training = self._training
        if training.job.stops_itself:
            return super().status(progress)
        if not self._is_closed and training.iterations > training.last_gain + 1:
            self._is_closed = super().status(progress) is not None
        return None

    def _is_due(self, target: float, waited: int) -> bool:
        """Evaluations take up to about half of the effort, and fewer as the run grows long."""
        training = self._training
        if training.best.awaits_incumbent and training.last_gain == training.iterations:
            return False
        cost = training.exact_cost
        wait = np.clip(cost, *((1, 10) if self._looks_converged(1, target) else (5, 50)))
        return bool(waited >= wait + self._training.iterations / 50)

    def _converged(self, gap: float) -> str:
        if gap <= OPTIMAL_GAP or self._stated < gap <= SIGNIFICANT:
            return "optimal"
        return "optimal" if gap <= SIGNIFICANT and self._training.job.gap is None else "gap"


class StatisticalGap(GapTarget):
    """Under nested risk, the risk-adjusted residuals say when to stop, but they prove no gap."""

    _extra_rounds, _round_ends = 0, -1

    def status(self, progress: Progress) -> str | None:
        """The last of a gap lies at the rare states that an evaluation finds. So a cheap default
        run that is near a small tree's target cuts there, and evaluates again, before it ends."""
        training, status = self._training, super().status(progress)
        is_spare = training.job.gap is None and training.effort < _CHEAP_EFFORT
        if status == "gap" and is_spare and self._extra_rounds < _MOST_EXTRA_ROUNDS:
            gap = relative_gap(training.bound, training.evaluate().high)
            if EXACT_GAP < gap <= _WITHIN_REACH * EXACT_GAP:
                self._extra_rounds += 1
                self._round_ends = training.iterations + 1
                return None
        return status

    def _is_cheap(self) -> bool:
        return super()._is_cheap() and self._training.effort < _CHEAP_EFFORT

    def _is_due(self, target: float, waited: int) -> bool:
        done = self._training.iterations
        window = max(_WINDOW, done // 5)
        if done == self._round_ends:
            return True
        if done < _WINDOW or waited < done / 6:
            return False
        is_neutral = self._training.job.model.definition.is_risk_neutral
        if self._looks_converged(window, target):
            return is_neutral or self._is_flat(window, target / 5)
        return waited >= done / 3 and self._is_flat(done // 2, self._stated / 10)

    def _converged(self, gap: float) -> str:
        is_proven = self._training.job.model.definition.is_risk_neutral and gap <= self._stated
        return "gap" if is_proven else "stalled"


class ProvenGap(StatisticalGap):
    """Under nested risk, with a stated target: the gap to the inner bound.

    That is dear, so it is tried only once the residuals say that the cuts are close enough.
    """

    def __init__(self, training: Training, target: float) -> None:
        super().__init__(training, target * _CUTS_SHARE)
        self._target = training.target_gap = max(target, OPTIMAL_GAP)

    def status(self, progress: Progress) -> str | None:
        training, inner = self._training, self._training.inner
        assert inner is not None
        allowance = _MOST_PROOF_EFFORT if training.job.time_limit is None else np.inf
        if relative_gap(training.bound, inner.value) <= self._target:
            return "gap"
        if super().status(progress) is None:
            return None
        while not inner.points or inner.can_improve(allowance):
            training.prove()
            if relative_gap(training.bound, inner.value) <= self._target:
                return "gap"
            if relative_gap(training.evaluate().high, inner.value) < self._target - self._stated:
                return None  # The cuts are further off than the inner bound is.
        return "stalled"


class EffortLimit(Rule):
    def __init__(self, training: Training) -> None:
        self._training = training
        self._earlier = training.iterations
        programs = (stage.program for stage in training.job.model.stages.values())
        is_finite = training.can_evaluate_exactly and all(
            program.is_linear and not program.is_integer for program in programs
        )
        self._most_effort = _MOST_EFFORT * (_FINITE_PATIENCE if is_finite else 1)

    def status(self, progress: Progress) -> str | None:
        training, done = self._training, self._training.iterations - self._earlier
        is_long = (
            done * training.job.forward_paths >= _MOST_PATHS or training.effort >= self._most_effort
        )
        return DEFAULT_LIMIT if is_long and done >= _FEWEST_ITERATIONS else None
