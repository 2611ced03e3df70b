"""Several methods trained on one model, each with the same budget."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from msplan.errors import InputError
from msplan.lowering.model import LoweredModel
from msplan.methods import registry
from msplan.model.model import Model, define
from msplan.settings import parameters

DEFAULT_SECONDS, DEFAULT_GAP = 20.0, 1e-4


@dataclass(frozen=True)
class Candidate:
    """`arguments` are for `train`."""

    label: str
    arguments: dict[str, Any]


def candidates(
    model: Model, listed: str | None, options: Mapping[str, str], budget: Mapping[str, Any]
) -> list[Candidate]:
    """`listed` is such as `sddp,dasc,dasc:curvature=scalar`. Each of `options` goes to the methods
    that have it. With no limit in `budget`, all get the same time and the same target gap."""
    lowered = LoweredModel(define(model, budget["seed"]))
    labels = [part.strip() for part in listed.split(",")] if listed else list(_rivals(lowered))
    if len(set(labels)) < max(len(labels), 2):
        raise InputError(
            "Give --methods two or more different entries, such as sddp,dasc or "
            "dasc,dasc:curvature=scalar."
        )
    is_open = all(budget[limit] is None for limit in ("iterations", "time_limit", "gap"))
    if is_open:
        budget = {**budget, "time_limit": DEFAULT_SECONDS, "gap": DEFAULT_GAP}
    found = [_candidate(lowered, label, options, budget) for label in labels]
    for name in options:
        if not any(name.replace("-", "_") in candidate.arguments for candidate in found):
            raise InputError(f"None of these methods has the option {name!r}.")
    if is_open:
        logging.getLogger("msplan").info(
            "Training each method for up to %g seconds. Give a limit to change that.",
            DEFAULT_SECONDS,
        )
    return found


def _candidate(
    model: LoweredModel, label: str, shared: Mapping[str, str], budget: Mapping[str, Any]
) -> Candidate:
    name, *own = label.split(":")
    method = registry.method_named(name)
    known = parameters(method.options)
    options = {k.replace("-", "_"): x for k, x in shared.items() if k.replace("-", "_") in known}
    options |= {key: value for key, _, value in (pair.partition("=") for pair in own)}
    registry.require_fit(name, model, registry.options_for(name, options))
    unused = {"gap", "forward_paths"} - set(method.takes)
    kept = {key: value for key, value in budget.items() if key not in unused}
    return Candidate(label, {"method": name, **kept, **options})


def _rivals(model: LoweredModel) -> Iterator[str]:
    def fits(name: str) -> bool:
        return not registry.refusal(name, model, registry.options_for(name, {}))

    if model.doubt is None:
        return filter(fits, ("sddp", "dasc" if fits("dasc") else "extensive"))
    return filter(fits, ("sampled-sqp", "robust-sqp", "filter-sqp"))
