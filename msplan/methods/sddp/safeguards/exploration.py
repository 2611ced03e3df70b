"""Trial states ever further out, where a subproblem is unbounded only for want of cuts."""

import numpy as np

from msplan.core.node_groups import NodeGroup
from msplan.methods.sddp.backward_pass import backward_pass
from msplan.methods.sddp.forward_pass import forward_pass
from msplan.methods.sddp.sampling import InSample
from msplan.methods.sddp.trajectory import Trial
from msplan.methods.sddp.worker import Safeguard, SddpWorker, Setup, Unbounded
from msplan.solvers.interface import Status

_MOST_DOUBLINGS = 45  # Beyond this, the stage's own data is lost in rounding.
_MOST_NESTING = 12


class Exploration(Safeguard):
    """It solves the stage with its outgoing state in a box, and runs both passes from there."""

    _nesting = 0

    def watches(self, setup: Setup, group: NodeGroup) -> bool:
        return False

    def mend_unbounded(self, worker: SddpWorker, unbounded: Unbounded, attempt: int) -> bool:
        if attempt >= _MOST_DOUBLINGS or self._nesting >= _MOST_NESTING:
            return False
        subproblem = worker.subproblems[unbounded.node]
        radius = 2.0**attempt * (1 + np.abs(unbounded.incoming).max(initial=0))
        boxed = subproblem.solve_within(radius, unbounded.incoming, np.array([unbounded.outcome]))
        if boxed.status[0] == Status.OPTIMAL:
            start = Trial(unbounded.node, boxed.primal[0, subproblem.outgoing])
            self._nesting += 1
            try:
                backward_pass(worker, forward_pass(worker, InSample(), start))
            finally:
                self._nesting -= 1
        return bool(boxed.status[0] != Status.UNBOUNDED)
