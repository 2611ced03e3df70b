"""Tests of what the user vouched for, on which the bound would otherwise rest unchecked."""

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.errors import InputError
from msplan.methods.sddp.cuts import objectives_of
from msplan.methods.sddp.exact_evaluation import check_users_bound
from msplan.methods.sddp.worker import ByChild, Safeguard, SddpWorker, Setup, all_optimal
from msplan.tolerances import SIGNIFICANT


class ConvexityProbe(Safeguard):
    """Under assumed convexity or an unproven modulus, no cut may lie above the children's value:
    neither at the trial state, nor at a random state near it."""

    def after_cut(
        self, worker: SddpWorker, group: NodeGroup, state: Floats, solutions: ByChild, value: float
    ) -> None:
        if worker.setup.user_assumption is None:
            return
        _check_cuts(worker, group, state, value)
        reach = 10 ** worker.rng.uniform(-2, 0) * (1 + np.abs(state))
        nearby = state + reach * worker.rng.normal(size=len(state))
        for child, picks in group.picks.items():
            nearby[picks] = np.clip(nearby[picks], *worker.setup.model.incoming_ranges[child])
        if all_optimal(found := worker.solve_children(group, nearby, exact=True)):
            _check_cuts(worker, group, nearby, group.weigh(objectives_of(group, found))[1])


def _check_cuts(worker: SddpWorker, group: NodeGroup, state: Floats, value: float) -> None:
    if worker.costs_to_go[group.name].value(state) - value > SIGNIFICANT * (1 + abs(value)):
        raise InputError(
            f"A cut after {worker.setup.model.definition.stages[group.name].title} lies above the "
            f"cost-to-go, so {worker.setup.user_assumption} does not hold and the bound would be "
            "wrong. Train without that option, or change the model."
        )


class UsersBoundCheck(Safeguard):
    """Before a last stage the children's value is the true cost-to-go, so it tests `bound=`."""

    def watches(self, setup: Setup, group: NodeGroup) -> bool:
        return not any(child in setup.groups for child in group.children)

    def after_cut(
        self, worker: SddpWorker, group: NodeGroup, state: Floats, solutions: ByChild, value: float
    ) -> None:
        if self.watches(worker.setup, group):
            check_users_bound(worker.setup.model, group.name, value)
