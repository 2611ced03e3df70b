"""The best policy that a run with integers has met.

With integers more cuts may give a worse policy, and go on doing so, since the cuts need not reach
the cost-to-go. So the last policy is returned only if none before it was better.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from msplan.core.cost_to_go import CostToGo
from msplan.core.method import Job, Result
from msplan.lowering.model import ROOT
from msplan.methods.sddp.exact_evaluation import evaluate_exactly, exact_cost
from msplan.methods.sddp.fitted_values import FittedValues
from msplan.methods.sddp.gap_estimate import gamma_interval, sample_gaps
from msplan.methods.sddp.incumbents import IntegerIncumbent, has_incumbents
from msplan.methods.sddp.lagrangian import has_duality_gap
from msplan.methods.sddp.worker import Evaluation, SddpWorker, Setup
from msplan.random_streams import Stream, generator
from msplan.tolerances import ROUNDING

_ROUNDS = 6  # Of fitted value iteration. Later ones were seen to gain little.
_REPLICATES, _PATHS = 20, 10  # An estimate has so many replicates, of so many paths each.


class Evaluated(NamedTuple):
    """A policy with its cost. Of the `policy`, only `decision` and `costs_to_go` count."""

    policy: Result
    evaluation: Evaluation
    is_fitted: bool = False


class BestPolicy:
    """`kept` is the best so far. Without integers it stays None."""

    def __init__(self, job: Job, setup: Setup) -> None:
        self.kept: Evaluated | None = None
        self._setup = setup
        self._has_integers = any(stage.program.is_integer for stage in job.model.stages.values())
        self._has_incumbents = has_incumbents(job.model)
        # The published method has no safeguards, and no fitted values.
        self.may_fit = bool(setup.safeguards) and has_duality_gap(job.model)
        self._stops_itself = job.stops_itself
        self._compared_at = self._fitted_at = 0  # Iterations.
        old, gap = job.resumed, setup.solver_settings["gap"]
        # Searches that stop at another gap make it another policy.
        is_same = old is not None and old.memory.get("integer_gap", [np.nan])[0] == gap
        if self._has_integers and old and is_same and old.objective is not None:
            policy = Result(decision=old.decision, costs_to_go=old.decides_by or old.costs_to_go)
            self._offer(policy, Evaluation(old.objective, old.interval, []))

    @property
    def awaits_incumbent(self) -> bool:
        """Until the relaxation's cuts stall, no decision is worth a search for integers."""
        return self._has_incumbents and self.kept is None

    @property
    def known(self) -> Evaluation | None:
        """The best policy's cost, where the backward passes find that."""
        return self.kept.evaluation if self.kept and self._has_incumbents else None

    def take(self, incumbent: IntegerIncumbent | None) -> None:
        if incumbent is not None:
            self._offer(Result(decision=incumbent.decision), Evaluation(incumbent.cost, None, []))

    def compare(self, policy: Result, evaluation: Evaluation, iteration: int) -> Evaluation:
        """Offers the latest policy, and returns the best one's evaluation."""
        self._compared_at = iteration
        if self._has_integers:
            self._offer(policy, evaluation)
        return self.kept.evaluation if self.kept else evaluation

    def _offer(self, policy: Result, evaluation: Evaluation, *, is_fitted: bool = False) -> None:
        if not self._is_better(evaluation, is_fitted):
            return
        is_decided = self._has_incumbents and policy.decision is not None
        functions = {} if is_decided else policy.costs_to_go
        copies = {one: one.copy() for one in set(functions.values())}
        frozen = {node: copies[one] for node, one in functions.items()}
        self.kept = Evaluated(replace(policy, costs_to_go=frozen), evaluation, is_fitted)

    def _is_better(self, new: Evaluation, is_fitted: bool) -> bool:
        """A tie, or a doubt between estimates, goes to the latest cuts."""
        if self.kept is None or new.objective == np.inf:
            return new.objective < np.inf
        old = self.kept.evaluation
        if is_fitted:
            return new.objective < old.objective
        if new.interval is not None and not self.may_fit:
            return True  # The cuts converge, so an earlier estimate that was lower was lucky.
        return new.high < old.high or new.objective <= old.objective + ROUNDING * abs(old.objective)

    def fit(self, cuts: dict[int, CostToGo], bound: float, iteration: int) -> None:
        """Offers the policies of fitted value iteration, once for each doubling of the run."""
        setup = self._setup
        is_due = self.may_fit and iteration >= 2 * self._fitted_at
        if not is_due or self.kept is None or self.kept.evaluation.objective <= bound:
            return
        self._fitted_at = iteration
        rng = generator(setup.seed, Stream.FITTED_VALUES, iteration)
        fitting = FittedValues(setup, cuts, self.kept.evaluation.objective - bound, rng)
        for fitted in islice(fitting.rounds(), _ROUNDS):
            by_node = {n: fitted[group.name] for n, group in setup.groups.items() if n != ROOT}
            policy = Result(costs_to_go=by_node)
            self._offer(policy, self._evaluate(policy, bound, iteration), is_fitted=True)

    def improve(self, cuts: dict[int, CostToGo], bound: float, iteration: int) -> None:
        """The last work of a run that ends short of its target."""
        self.fit(cuts, bound, iteration)
        self.estimate_again(bound)

    def estimate_again(self, bound: float) -> None:
        """The least of several estimates is likely too low, so it is made again on new paths."""
        if self.kept is not None and self.kept.evaluation.interval is not None:
            self.kept = self.kept._replace(evaluation=self._evaluate(self.kept.policy, bound, 0))

    def _evaluate(self, policy: Result, bound: float, key: int) -> Evaluation:
        """Estimates with the same `key` use the same random numbers."""
        setup = self._setup
        if exact_cost(setup.model) < np.inf:
            return evaluate_exactly(setup, policy)
        worker = SddpWorker(replace(setup, costs_to_go=policy.costs_to_go), 0)
        rng = generator(setup.seed, Stream.POLICY_COMPARISON, key)
        gaps = sample_gaps(worker, bound, _REPLICATES, _PATHS, rng)[0]
        if np.isinf(gaps).any():
            return Evaluation(np.inf, (bound, np.inf), [])
        low, high = gamma_interval(gaps)
        return Evaluation(bound + float(gaps.mean()), (bound + low, bound + high), [])

    def put_in(self, result: Result, iteration: int) -> Evaluation | None:
        """Makes the result decide as the best policy does, and returns that one's cost.

        It does neither if the latest policies were not evaluated, and so may well be better.
        """
        is_recent = self._stops_itself and 2 * self._compared_at > iteration
        if self.kept is None or not (self.known or is_recent or self._compared_at == iteration):
            return None
        policy, evaluation, is_fitted = self.kept
        result.decision = policy.decision
        latest = result.costs_to_go
        if not all(_is_same(one, latest[node]) for node, one in policy.costs_to_go.items()):
            result.decides_by = policy.costs_to_go
            source = "values fitted to the stages' true costs" if is_fitted else "earlier ones"
            result.notes.append(
                f"The last cuts give the bound. The policy decides by {source}, which do better."
            )
        return evaluation


def _is_same(one: CostToGo, other: CostToGo) -> bool:
    return np.array_equal(one.cuts.intercepts, other.cuts.intercepts)
