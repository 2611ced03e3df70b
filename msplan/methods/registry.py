"""Finding a method by name, choosing one for a model, and refusing one that does not fit."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

from msplan.core.method import Method
from msplan.core.node_groups import node_groups
from msplan.core.sample_paths import tree_size
from msplan.errors import InputError, ModelError
from msplan.lowering.exogenous import with_processes
from msplan.lowering.model import LoweredModel
from msplan.methods.names import HOMES
from msplan.methods.sddp.curvatures import Curvatures
from msplan.methods.sddp.lagrangian import has_duality_gap
from msplan.methods.twostage.choice import for_few_outcomes
from msplan.settings import parameters, read_settings
from msplan.validation import brief, did_you_mean

_OF_TRAINING = ("iterations", "time_limit", "gap", "seed", "forward_paths", "workers", "solver")
_FEW_INTEGERS, _FEW_SYMBOLS = 500, 20_000  # In a tree that branch and bound is likely to finish.
# With two stages the relaxation is tighter, so it gets a larger tree near the optimum.
_TWO_STAGE_INTEGERS, _TWO_STAGE_SYMBOLS, _TWO_STAGE_GAP = 20_000, 50_000, 1e-3
_SEARCH_EFFORT = 1e8  # Nodes times symbols, which take a few minutes.


def method_named(name: Any) -> Method:
    if not isinstance(name, str) or name not in HOMES:
        raise InputError(
            f"There is no method {brief(name)}.{did_you_mean(name, HOMES)} "
            f"Choose auto or one of: {', '.join(HOMES)}."
        )
    module, attribute = HOMES[name]
    return getattr(import_module(module), attribute)


def as_solved_by(name: str, model: LoweredModel) -> LoweredModel:
    """The model, scaled or not, in which this method's stages are solved."""
    if name not in HOMES or not method_named(name).is_scaled:
        return model.original
    model = model.scaled() if model is model.original else model
    return with_processes(model) if name == "sddp" else model


def options_for(name: str, given: Mapping[str, Any]) -> Any:
    options = method_named(name).options
    return options(**read_settings(options, given, f"The method {name}", "option", _OF_TRAINING))


def refusal(name: str, model: LoweredModel, options: Any) -> str | None:
    if name != "proximal" and _has_reliabilities(model):
        return "it does not handle chance or buffered constraints"
    if name not in ("sddp", "dasc") and model.graph.hidden:
        return "it does not handle hidden regimes"
    return method_named(name).refusal(model, options)


def require_fit(name: str, model: LoweredModel, options: Any) -> None:
    if (reason := refusal(name, model, options)) is None:
        return
    others = (other for other, _ in _candidates(model, {}) if other != name)
    fitting = (other for other in others if not refusal(other, model, options_for(other, {})))
    advice = next((f"Use the method {other}." for other in fitting), "No other method fits it.")
    raise ModelError(f"The method {name} does not fit this model: {reason}. {advice}")


def choose(
    model: LoweredModel, given: Mapping[str, Any], *, iterates: bool = False
) -> tuple[str, str]:
    """The first method that fits and knows the given options, and why it was picked.

    `iterates` says that the user asked for iterations, forward paths or a warm start.
    """
    candidates = list(_candidates(model, given))
    candidates[1:1] = for_few_outcomes(model, iterates=iterates)
    if not (iterates or given) and _suits_one_search(model):
        why = "the tree is small, and cuts leave a gap where integers follow a continuous state"
        candidates.insert(0, ("extensive", why))
    spelled = {name.replace("-", "_") for name in given}
    for name, why in candidates:
        knows = spelled <= parameters(method_named(name).options).keys()
        if knows and refusal(name, model, options_for(name, given)) is None:
            return name, why
    name = candidates[0][0]
    reason = refusal(name, model, options_for(name, given))
    raise ModelError(f"No method fits this model. The nearest is {name}, but {reason}.")


def _candidates(model: LoweredModel, given: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if _has_reliabilities(model):
        yield "proximal", "the model has a chance or buffered constraint"
        return
    if model.graph.hidden:
        yield "sddp", "the regimes are hidden, and saddle cuts follow the belief in them"
        return
    if with_processes(model).has_processes:
        yield "sddp", "a state is a price, and saddle cuts follow it"
        if any(stage.integer.any() for stage in model.definition.stages):
            return  # No local method takes integers, so sddp's refusal says most.
    if model.doubt is None or given.get("assume_convex"):
        if _has_curvature(model):
            yield "dasc", "the stages are convex and the cost-to-go has curvature to use"
        yield "sddp", f"the stages are {_kind(model)}, with no curvature for quadratic cuts"
        yield "dasc", "the options given are its own"
        yield "extensive", "no other method fits"
        return
    yield "sddp", ""  # It refuses, with the best account of what is not convex.
    later = [s for node, s in model.stages.items() if model.graph.nodes[node].t > 0]
    if not later:
        yield "extensive", "the model is one nonconvex problem, with nothing to decompose"
    if not any(stage.definition.variables for stage in later):
        yield "robust-sqp", "the model is not convex, and its second stage only adds a noisy cost"
    yield "sampled-sqp", "the model has two stages and is not convex"
    yield "extensive", "the model is not convex, and its tree is small enough to solve whole"


def _has_reliabilities(model: LoweredModel) -> bool:
    return any(stage.reliabilities for stage in model.definition.stages)


def default_limits(name: str, model: LoweredModel) -> tuple[float | None, dict[str, Any]]:
    """The gap and options that end a method which `choose` picked, if the user set no limit."""
    if name != "extensive" or not _suits_one_search(model):
        return None, {}
    gap = None if _is_tree_within(model, _FEW_INTEGERS, _FEW_SYMBOLS) else _TWO_STAGE_GAP
    symbols = tree_size(model.definition, [stage.tape.size for stage in model.definition.stages])
    return gap, {"nodes": round(_SEARCH_EFFORT / symbols)}


def _suits_one_search(model: LoweredModel) -> bool:
    if model.graph.is_cyclic or model.graph.hidden:
        return False
    if model.doubt is not None or not has_duality_gap(model):
        return False
    if model.graph.nodes[-1].t == 1:
        return _is_tree_within(model, _TWO_STAGE_INTEGERS, _TWO_STAGE_SYMBOLS)
    return _is_tree_within(model, _FEW_INTEGERS, _FEW_SYMBOLS)


def _is_tree_within(model: LoweredModel, integers: int, symbols: int) -> bool:
    definition = model.definition
    return (
        tree_size(definition, [stage.integer.sum() for stage in definition.stages]) <= integers
        and tree_size(definition, [stage.tape.size for stage in definition.stages]) <= symbols
    )


def _has_curvature(model: LoweredModel) -> bool:
    if not any(stage.program.is_quadratic for stage in model.stages.values()):
        return False
    updates = Curvatures(model, node_groups(model), "matrix", multi_cut=False).updates()
    return next(updates, None) is not None


def _kind(model: LoweredModel) -> str:
    programs = [stage.program for stage in model.stages.values()]
    if any(program.is_integer for program in programs):
        return "mixed-integer"
    curved = any(program.is_quadratic or program.nonlinear for program in programs)
    return "convex" if curved else "linear"
