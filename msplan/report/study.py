"""What a report is about: one policy or several, with the simulations that show them at work."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from msplan.errors import InfeasibleError, InputError, ModelWarning, SolverError, UnboundedError
from msplan.model.definition import ModelDefinition
from msplan.policy.policy import Policy, trained
from msplan.runs.difference import model_difference
from msplan.simulation.compare import Comparison
from msplan.simulation.result import Simulation
from msplan.simulation.simulate import simulate

FAILED_SOLVE = (InfeasibleError, UnboundedError, SolverError)
_PATHS, _TRACED_PATHS = 1000, 200
_KERNEL_PATHS, _FREE_PATHS = 5000, 20_000  # With the compiled solver, and with nothing to solve.
_LONG_PATHS, _SLOW_DISCOUNT = 250, 0.97  # Above that discount, a path has hundreds of stages.
_NUMBERS = 10_000_000


@dataclass(frozen=True)
class Study:
    """Each dict is by the policy's name. Totals come from `simulations`, and values by stage from
    `traces`. A policy that could not be followed has neither, and `failure` says why."""

    policies: dict[str, Policy]
    simulations: dict[str, Simulation] = field(default_factory=dict)
    traces: dict[str, Simulation] = field(default_factory=dict)
    comparison: Comparison | None = None
    failure: str | None = None

    @property
    def policy(self) -> Policy:
        """The only one, or the first."""
        return next(iter(self.policies.values()))

    @property
    def simulation(self) -> Simulation | None:
        return next(iter(self.simulations.values()), None)

    @property
    def definition(self) -> ModelDefinition:
        return trained(self.policy).definition

    @property
    def minimises(self) -> bool:
        return self.definition.sign > 0

    @property
    def word(self) -> str:
        return "cost" if self.minimises else "profit"

    @property
    def is_risk_neutral(self) -> bool:
        return all(trained(policy).definition.is_risk_neutral for policy in self.policies.values())


def study_of(subject: Any, simulation: Any = None) -> Study:
    if isinstance(subject, Comparison):
        if simulation is not None:
            raise InputError("A comparison has its own simulations. Leave simulation out.")
        return Study(subject.policies, subject.simulations, _traced(subject), subject)
    if not isinstance(subject, Policy):
        raise InputError(
            "A report is of a policy from ms.train or ms.load, or of the result of ms.compare, "
            f"but got {type(subject).__name__}. A simulation goes in simulation=."
        )
    if simulation is None:
        return simulated(subject)
    if not isinstance(simulation, Simulation):
        raise InputError(f"simulation must come from ms.simulate, not be {simulation!r:.60}.")
    own = trained(subject).definition
    if simulation._definition is not own and model_difference(own, simulation._definition):
        raise InputError("That simulation is of another model. Give ms.simulate this policy.")
    return _single(subject, simulation)


def simulated(policy: Policy, seed: int = 0, **paths: Any) -> Study:
    """`paths` are arguments of `simulate`. A policy that gets stuck still has a report."""
    try:
        return _single(policy, simulate(policy, seed=seed, **(paths or _usual_paths(policy))))
    except FAILED_SOLVE as error:
        return Study({policy.method: policy}, failure=str(error))


def _single(policy: Policy, simulation: Simulation) -> Study:
    name = policy.method
    return Study({name: policy}, {name: simulation}, {name: simulation})


def is_sampled(definition: ModelDefinition) -> bool:
    return any(definition.stages[node].is_sampled for node in definition.reachable)


def _usual_paths(policy: Policy) -> dict[str, Any]:
    """Every path if they are few; otherwise a sample, sized by what a path costs."""
    definition, count = trained(policy).definition, _PATHS
    first = {node for node, _ in definition.graph.root}
    later = [stage for node, stage in enumerate(definition.stages) if node not in first]
    by_time = {
        n.t: s.tape.size for n, s in zip(definition.graph.nodes, definition.stages, strict=True)
    }
    affordable = _NUMBERS // (sum(by_time.values()) + len(by_time) ** 2)
    if definition.graph.is_cyclic:
        return {"paths": _LONG_PATHS if definition.discount > _SLOW_DISCOUNT else _PATHS}
    if later and not any(stage.variables for stage in later):
        count = _FREE_PATHS
    elif isinstance(solves := policy.details.get("solves"), dict) and "kernel" in solves:
        count = _KERNEL_PATHS
    count = max(min(count, affordable // _PATHS * _PATHS), _PATHS)
    is_small = definition.scenario_count <= min(count, max(affordable, 1))
    return {"exact": True} if is_small and not is_sampled(definition) else {"paths": count}


def _traced(comparison: Comparison) -> dict[str, Simulation]:
    """A comparison keeps only totals, so a few paths are followed again to see the states."""
    traces = {}
    for name, policy in comparison.policies.items():
        if trained(policy).result.costs_to_go:
            with warnings.catch_warnings(), suppress(*FAILED_SOLVE):
                warnings.simplefilter("ignore", ModelWarning)
                paths = min(comparison.simulations[name].paths, _TRACED_PATHS)
                traces[name] = simulate(policy, paths)
    return traces
