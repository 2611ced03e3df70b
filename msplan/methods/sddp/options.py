"""The options of `sddp` and `dasc`, and the models that each refuses."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from msplan.core.method import CHANGEABLE, NOT_SAVED
from msplan.core.node_groups import distinct, node_groups
from msplan.errors import InputError, warn
from msplan.lowering.exogenous import obstacle, with_processes
from msplan.lowering.model import LoweredModel
from msplan.lowering.penalty import penalised
from msplan.methods.sddp.saddle_cuts import kind_of_states, saddle_refusal
from msplan.methods.sddp.sampling import Scheme
from msplan.methods.sddp.stopping_rules import BoundStalling, Rule
from msplan.model.definition import ModelDefinition
from msplan.validation import brief

MAX_MULTI_CUT_OUTCOMES = 1000


@dataclass(frozen=True)
class CutOptions:
    """`multi_cut` keeps a cut for each outcome; by default `sddp` does so for two stages only.

    `stall` and `stall_tolerance` give a `BoundStalling` rule, and `stopping` any others.
    `assume_convex` vouches for stages that the rules cannot show convex. `integer_gap` is where a
    stage's search with integers may stop. `textbook` runs the method as it was published.
    """

    multi_cut: bool | None = None
    stall: int | None = field(default=None, metadata=CHANGEABLE)
    stall_tolerance: float = field(default=BoundStalling.tolerance, metadata=CHANGEABLE)
    assume_convex: bool = False
    integer_gap: float = field(default=0.0, metadata=CHANGEABLE)
    textbook: bool = False
    stopping: Any = field(default=(), metadata=NOT_SAVED)
    sampling: Any = field(default=None, metadata=NOT_SAVED)

    def __post_init__(self) -> None:
        for name in ("stall", "modulus", "penalty"):
            if (value := getattr(self, name, None)) is not None and not 0 < value < np.inf:
                raise InputError(f"The option {name} must be positive, not {value}.")
        if not self.stall_tolerance >= 0:
            raise InputError(f"stall_tolerance must be at least 0, not {self.stall_tolerance}.")
        if not 0 <= self.integer_gap < 1:
            raise InputError(f"integer_gap is a fraction below 1, not {self.integer_gap}.")
        rules = self.stopping if isinstance(self.stopping, list | tuple) else [self.stopping]
        if not all(isinstance(rule, Rule) for rule in rules):
            raise InputError(
                f"stopping takes instances of ms.stopping.Rule, not {brief(self.stopping)}."
            )
        if not isinstance(self.sampling, Scheme | None):
            raise InputError(
                "sampling takes an instance of ms.sampling.Scheme, such as "
                f"ms.sampling.OutOfSample(), not {brief(self.sampling)}."
            )
        object.__setattr__(self, "stopping", tuple(rules))

    def warn_of_no_effect(self, model: LoweredModel) -> None:
        if self.stall is None and self.stall_tolerance != BoundStalling.tolerance:
            warn("stall_tolerance has no effect without stall, the iterations that it is over.")
        has_integers = any(stage.program.is_integer for stage in model.stages.values())
        for name, default in (("integer_gap", 0.0), ("integer_cuts", "auto")):
            if not has_integers and getattr(self, name, default) != default:
                warn(f"{name} has no effect, since the model has no integer variables.")


@dataclass(frozen=True)
class SddpOptions(CutOptions):
    """`integer_cuts`: "auto" takes at each step the cheapest kind that makes progress."""

    integer_cuts: Literal["auto", "benders", "strengthened", "lagrangian"] = "auto"


@dataclass(frozen=True)
class DascOptions(CutOptions):
    """`curvature="scalar"` is the paper's method, and `modulus` states its alpha. `penalty` moves
    the equalities that hold an incoming state into the cost, which changes the problem."""

    curvature: Literal["matrix", "scalar"] | None = None
    modulus: float | None = None
    penalty: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.curvature is None:
            object.__setattr__(self, "curvature", "scalar" if self.textbook else "matrix")


def sddp_refusal(model: LoweredModel, options: CutOptions) -> str | None:
    model = with_processes(model)
    if model.has_processes and (reason := saddle_refusal(model, multi_cut=bool(options.multi_cut))):
        return reason
    if not options.assume_convex and (reason := obstacle(model)):
        return reason
    for doubt in filter(None, model.doubts.values()):
        if doubt.is_certain:
            return f"its cuts need convex stages, and {doubt.reason} ({doubt.line})"
        if not options.assume_convex:
            return (
                f"its cuts need convex stages, and {doubt.reason} ({doubt.line}). If you know "
                "that it is convex, set the option assume_convex"
            )
    if options.multi_cut:
        averse = (group for group in distinct(node_groups(model)) if not group.is_neutral)
        if max((len(group.probabilities) for group in averse), default=0) > MAX_MULTI_CUT_OUTCOMES:
            return f"multi_cut takes at most {MAX_MULTI_CUT_OUTCOMES:,} outcomes under risk"
    return None


def dasc_refusal(model: LoweredModel, options: DascOptions) -> str | None:
    if with_processes(model).has_processes:
        return f"quadratic cuts are not supported together with {kind_of_states(model)}"
    first = {node for node, _ in model.graph.root} if not model.graph.is_cyclic else set()
    if any(stage.program.is_integer for n, stage in model.stages.items() if n not in first):
        return "quadratic cuts are not valid below stages with integer variables"
    if options.modulus is not None and model.graph.is_cyclic:
        return "a stated modulus cannot be checked on a cyclic graph; leave it to be derived"
    return sddp_refusal(model, options)


def dasc_rewrite(definition: ModelDefinition, options: DascOptions) -> ModelDefinition:
    return definition if options.penalty is None else penalised(definition, options.penalty)
