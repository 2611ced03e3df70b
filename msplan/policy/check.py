"""`ms.check`: what a model is, and what might go wrong with it, without training it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msplan.core.node_groups import node_groups
from msplan.lowering.model import LoweredModel
from msplan.methods import registry
from msplan.methods.sddp.curvatures import Curvatures
from msplan.model.model import Model, define
from msplan.policy import diagnostics, text
from msplan.policy.kinks import kinked_equality


@dataclass(eq=False, repr=False)
class Check(text.Summarised):
    """What `ms.check` found out about a model.

    Attributes
    ----------
    stages : DataFrame
        A row a node: its class, its size, and the least and most curvature of its cost-to-go.
    ranges : dict
        The least and largest magnitude of each kind of number.
    scenarios : float
        The number of leaves of the scenario tree.
    method, reason : str
        The method that `auto` picks, and why.
    warnings : list of str
        What may go wrong in training.
    """

    stages: pd.DataFrame
    ranges: dict[str, tuple[float, float]]
    scenarios: float
    method: str
    reason: str
    warnings: list[str]

    def _summary(self) -> tuple[str, text.Facts, list[str]]:
        count = self.scenarios
        scenarios = "more than can be counted" if count == np.inf else text.number(count, 7)
        facts = [
            ("stages", f"{self.stages.t.nunique():,}, in {len(self.stages):,} nodes"),
            ("classes", ", ".join(self.stages["class"].unique())),
            ("scenarios", scenarios),
            *((k, " to ".join(text.number(x, 3) for x in ends)) for k, ends in self.ranges.items()),
            ("method", f"{self.method}, because {self.reason}"),
        ]
        return "The model can be trained", facts, [f"Warning: {line}" for line in self.warnings]


def check(model: Model, seed: int = 0) -> Check:
    """Look for trouble in a model without training it.

    A mistake in the model, or no method that fits, raises an `ms.Error`.

    Parameters
    ----------
    model : Model
        The model to check.
    seed : int
        The seed of its sampled randoms, as in `ms.train`.

    Examples
    --------
    >>> found = ms.check(dam())
    >>> found.method, found.warnings
    ('sddp', [])
    """
    lowered = LoweredModel(define(model, seed)).scaled()
    method, reason = registry.choose(lowered, {})
    if method == "sddp":
        lowered = registry.as_solved_by(method, lowered)
    doubts = {doubt.line: doubt.reason for doubt in reversed(lowered.doubts.values()) if doubt}
    warnings = [f"{line}: {why}. A solution will be local." for line, why in doubts.items()]
    warnings += filter(
        None, [diagnostics.scaling_warning(lowered), kinked_equality(lowered.definition)]
    )
    warnings += diagnostics.structure_warnings(lowered)
    ranges = diagnostics.number_ranges(lowered.original)
    return Check(
        _stages(lowered), ranges, lowered.definition.scenario_count, method, reason, warnings
    )


def _stages(model: LoweredModel) -> pd.DataFrame:
    by_node = node_groups(model)
    curvatures = Curvatures(model, by_node, "matrix", multi_cut=False)
    has_integers = any(stage.program.is_integer for stage in model.stages.values())
    if model.doubt is None and not has_integers and not model.has_processes:
        for _ in curvatures.updates():
            pass
    rows = []
    for node, stage in model.stages.items():
        factor = curvatures.factors[by_node[node].name] if node in by_node else np.empty((0, 0))
        if len(factor):
            factor = factor * model.units.cost**0.5 / model.outgoing_units(node)
        strengths = np.linalg.eigvalsh(factor.T @ factor).clip(0) if len(factor) else np.zeros(1)
        rows.append(
            {
                "t": model.graph.nodes[node].t,
                "regime": model.graph.nodes[node].regime,
                "class": _class(model, node),
                "variables": sum(block.size for block in stage.definition.variables),
                "states": len(model.links[node].elements),
                "constraints": sum(block.size for block in stage.definition.constraints),
                "outcomes": len(stage.table),
                "least_curvature": float(strengths[0]) * (len(factor) == factor.shape[1]),
                "most_curvature": float(strengths[-1]),
            }
        )
    return pd.DataFrame(rows)


def _class(model: LoweredModel, node: int) -> str:
    stage, doubt = model.stages[node], model.doubts[node]
    program = stage.program
    kind = "nonlinear" if program.nonlinear else "quadratic" if program.is_quadratic else "linear"
    if doubt is not None:
        kind = f"nonconvex {kind}" if doubt.is_certain else f"{kind}, not shown convex"
    elif kind != "linear":
        kind = f"convex {kind}"
    if stage.definition.reliabilities:
        kind = f"{stage.definition.reliabilities[0].kind}-constrained"
    return f"mixed-integer {kind}" if program.is_integer else kind
