"""How soon each training proved a bound near the best policy's value.

The best bound would be no fair mark: the method that found it always reaches it, however far from
the optimum it stopped. A policy's value lies on the other side of the optimum.
"""

import math

import pandas as pd

from msplan.core.gap import relative_gap
from msplan.policy.policy import Policy, trained
from msplan.runs.difference import model_difference
from msplan.simulation.result import Simulation, records_of

LEVELS = (0.1, 0.01, 0.001, 0.0001)


def best_cost(policies: dict[str, Policy], simulations: dict[str, Simulation]) -> float:
    """The least cost that one of these policies of one model is shown to reach: exactly, or as
    the far end of a 95% interval. It is infinite if there is none to set against a bound."""
    costs = [math.inf]
    for name, policy in policies.items():
        result, definition = trained(policy).result, trained(policy).definition
        if result.objective is not None:
            costs.append(result.interval[1] if result.interval else result.objective)
        simulation, records = simulations[name], records_of(simulations[name])
        if records.names is not None or not records.subject.is_as_trained:
            continue
        if simulation.risk_adjusted is not None:
            costs.append(definition.sign * simulation.risk_adjusted)
        elif definition.is_risk_neutral and not any(s.is_sampled for s in definition.stages):
            far = max(definition.sign * end for end in simulation.interval)
            if result.bound is not None and far > result.bound:  # Or else the sample was lucky.
                costs.append(far)
    return min(costs)


def gaps(policy: Policy, cost: float) -> pd.Series:
    """From each iteration's bound to this cost."""
    own = trained(policy)
    unit = own.model.units.cost
    return (own.definition.sign * policy.log.bound).map(lambda b: relative_gap(b, cost, unit))


def levels_table(policies: dict[str, Policy], simulations: dict[str, Simulation]) -> pd.DataFrame:
    """Only for policies of one model: other bounds are on other problems."""
    bounded = {name: policy for name, policy in policies.items() if policy.bound is not None}
    definitions = [trained(policy).definition for policy in bounded.values()]
    rows = []
    if len(bounded) > 1 and all(not model_difference(definitions[0], d) for d in definitions[1:]):
        sign, best = definitions[0].sign, best_cost(bounded, simulations)
        distances = {name: gaps(policy, best) for name, policy in bounded.items()}
        for within in LEVELS:
            level = min(best * (1 - within), best / (1 - within)) if best < math.inf else math.nan
            for name, policy in bounded.items():
                first = policy.log[distances[name] <= within][["iteration", "seconds"]].min()
                rows.append((within, sign * level, name, first.iteration, first.seconds))
    return pd.DataFrame(rows, columns=["within", "bound", "policy", "iterations", "seconds"])
