"""What a report is about: one policy or several, with the simulations that show them at work."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from msplan.errors import InfeasibleError, InputError, ModelWarning, SolverError, UnboundedError
from msplan.model.definition import ModelDefinition
from msplan.policy.policy import Policy, trained
from msplan.report.roles import Roles, roles_of
from msplan.runs.difference import model_difference
from msplan.simulation.compare import Comparison
from msplan.simulation.result import Simulation, records_of
from msplan.simulation.simulate import simulate

FAILED_SOLVE = (InfeasibleError, UnboundedError, SolverError)
_PATHS, _TRACED_PATHS = 1000, 200
_KERNEL_PATHS, _FREE_PATHS = 5000, 20_000  # With the compiled solver, and with nothing to solve.
_LONG_PATHS, _SLOW_DISCOUNT = 250, 0.97  # Above that discount, a path has hundreds of stages.
_FEW_PATHS, _MANY_STAGES = 100, 500
_NUMBERS = 10_000_000


@dataclass(frozen=True)
class Study:
    """The subject of a report. Each dict is by name, and has any rules after the `policies`.

    Totals come from `simulations`, and values by stage from `traces`. A policy that could not be
    followed has neither, and `failure` says why.
    """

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
    def is_plan(self) -> bool:
        """Whether it is about one policy, perhaps with rules as its baselines."""
        return len(self.policies) == 1

    @cached_property
    def roles(self) -> Roles:
        return roles_of(self.definition)

    def titled(self, name: str) -> str:
        """A variable, state or random with its unit."""
        unit = self.definition.unit_names.get(name)
        return f"{name} ({unit})" if unit else name

    def money(self, amount: str) -> str:
        return f"{amount} {self.definition.currency}" if self.definition.currency else amount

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
        return _compared(subject)
    if not isinstance(subject, Policy):
        raise InputError(
            "A report is of a policy from ms.train or ms.load, or of the result of ms.compare, "
            f"but got {type(subject).__name__}. A simulation goes in simulation=."
        )
    if simulation is None:
        return simulated(subject)
    if not isinstance(simulation, Simulation):
        raise InputError(f"simulation must come from ms.simulate, not be {simulation!r:.60}.")
    own, records = trained(subject).definition, records_of(simulation)
    if records.subject.rule is not None and records.subject.is_as_trained:
        raise InputError("That simulation is of a rule. Report on ms.compare of the two instead.")
    _require_as_trained(simulation)
    if records.definition is not own and model_difference(own, records.definition):
        raise InputError("That simulation is of another model. Give ms.simulate this policy.")
    return _single(subject, simulation)


def _compared(comparison: Comparison) -> Study:
    policies = {name: x for name, x in comparison.policies.items() if isinstance(x, Policy)}
    if not policies:
        raise InputError("A report needs a trained policy, and this comparison has only rules.")
    simulations = {name: comparison.simulations[name] for name in policies} | comparison.simulations
    for simulation in simulations.values():
        _require_as_trained(simulation)
    has_rules = len(simulations) > len(policies)
    traces = simulations if has_rules else _traced(policies, simulations)
    return Study(policies, simulations, traces, comparison)


def _require_as_trained(simulation: Simulation) -> None:
    if not records_of(simulation).subject.is_as_trained:
        raise InputError(
            "A report shows a policy in its own model, from its own start. For another model, "
            "stage or state, use the simulation's tables, or train from there."
        )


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
        return {"paths": _LONG_PATHS if definition.decay > _SLOW_DISCOUNT else _PATHS}
    if later and not any(stage.variables for stage in later):
        count = _FREE_PATHS
    elif isinstance(solves := policy.details.get("solves"), dict) and "kernel" in solves:
        count = _KERNEL_PATHS
    count = max(min(count, affordable // _PATHS * _PATHS), _PATHS)
    is_small = definition.scenario_count <= min(count, max(affordable, 1))
    if is_small and not is_sampled(definition):
        return {"exact": True}
    return {"paths": _FEW_PATHS if len(by_time) > _MANY_STAGES else count}


def _traced(policies: dict[str, Policy], totals: dict[str, Simulation]) -> dict[str, Simulation]:
    """Without a rule only totals are kept, so a few paths are followed again to see the states."""
    traces = {}
    for name, policy in policies.items():
        if trained(policy).result.costs_to_go:
            with warnings.catch_warnings(), suppress(*FAILED_SOLVE):
                warnings.simplefilter("ignore", ModelWarning)
                paths = min(totals[name].paths, _TRACED_PATHS)
                traces[name] = simulate(policy, paths)
    return traces
