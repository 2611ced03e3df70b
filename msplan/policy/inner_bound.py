"""`ms.inner_bound`: a proven bound on the optimum from the side opposite to `policy.bound`."""

import numpy as np

from msplan.errors import InputError, warn
from msplan.methods.sddp.inner_bound import sweep
from msplan.methods.sddp.inner_bound.proof import INNER_BOUND, InnerProof
from msplan.policy.policy import Policy, trained
from msplan.policy.resumed_setup import resumed_setup
from msplan.settings import whole
from msplan.tolerances import OPTIMAL_GAP
from msplan.validation import brief

_DEFAULT_EFFORT = 3e6  # About a third of what a default run may take.


def inner_bound(policy: Policy, points: int | None = None) -> float:
    """A proven bound on the optimal value, from the side opposite to `policy.bound`.

    It is an upper bound on a cost, and a lower bound on a profit, under the model's risk measures.
    Nothing about it is statistical. Each stage's cost-to-go is interpolated between states that the
    policy visits, so it is tight with a few states and loose with many. Where training found the
    policy's exact value, the result is at least as good as that.

    Parameters
    ----------
    policy : Policy
        From `sddp` or `dasc`, on a finite horizon with convex stages.
    points : int, optional
        States a stage to interpolate between. The time grows as its square. By default, as many as
        take some seconds.

    Returns
    -------
    float
        Infinite, with a warning, if the stages cannot stay among the points.

    Examples
    --------
    >>> model = ms.Model(30, risk=ms.risk.CVaR(tail=0.5))
    >>> for stage in model.stages:
    ...     stock = stage.state("stock", lower=0, upper=9, initial=0)
    ...     order = stage.variable("order", lower=0)
    ...     demand = stage.random("demand", [1, 3] if stage.t else [2])
    ...     stage.constrain(stock.outgoing == stock.incoming + order - demand)
    ...     stage.minimize(order)
    >>> policy = ms.train(model, iterations=5)
    >>> round(policy.bound, 6), round(ms.inner_bound(policy, 30), 6)
    (89.0, 89.0)
    """
    if not isinstance(policy, Policy):
        raise InputError(f"Expected a policy from ms.train or ms.load, not {brief(policy)}.")
    if points is not None:
        points = whole(points, "points", most=sweep.MOST_POINTS)
    source = trained(policy)
    if (
        source.run.settings.get("options", {}).get("penalty") is not None
        and policy.method == "dasc"
    ):
        raise InputError(
            "The option penalty relaxed the model, so an inner bound would not hold for yours. "
            "Train without it."
        )
    result, sign = source.result, source.definition.sign
    known = sign * result.details.get(INNER_BOUND, sign * np.inf)
    if result.objective is not None and result.interval is None and result.status != "infeasible":
        known = result.objective
    reason = sweep.inner_refusal(source.model)
    is_closed = policy.gap is not None and policy.gap <= OPTIMAL_GAP
    if known < np.inf and (reason or is_closed or not result.costs_to_go):
        return sign * known
    if reason is not None:
        raise InputError(f"This model has no inner bound: {reason}. Simulate the policy instead.")
    source.require_cuts()
    setup, unit = resumed_setup(source, sweep.MOST_POINTS), source.model.units.cost
    points = points or sweep.affordable_points(setup, _DEFAULT_EFFORT)
    proof = InnerProof(setup, min(known / unit, sweep.inner_bound(setup, points)), points)
    if result.bound is not None and (caveat := proof.caveat(result.bound / unit)):
        warn(caveat)
    return sign * unit * proof.value
