"""Planning under uncertainty.

The public API is the names in `__all__`, with those in the `__all__` of `ms.risk`,
`ms.sampling`, `ms.scenarios` and `ms.stopping`. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msplan.errors import (
    Error,
    InfeasibleError,
    InputError,
    ModelError,
    ModelWarning,
    SolverError,
    UnboundedError,
)
from msplan.version import __version__

if TYPE_CHECKING:
    from msplan import scenarios
    from msplan.formats.grid import Grid, read_grid
    from msplan.formats.models import read_model, write_model
    from msplan.methods.sddp import sampling
    from msplan.methods.sddp import stopping_rules as stopping
    from msplan.methods.twostage.proximal.components import Component
    from msplan.methods.twostage.proximal.functions import CriticalPoint, proximal
    from msplan.methods.twostage.quadratic_cuts.functions import CertifiedMinimum, qb, qcc
    from msplan.model import risk
    from msplan.model.expression import Expression
    from msplan.model.functions import (
        abs,
        concatenate,
        cos,
        exp,
        log,
        maximum,
        minimum,
        norm,
        piecewise,
        quad_form,
        sin,
        sqrt,
        stack,
        sum_squares,
    )
    from msplan.model.model import Model
    from msplan.model.stage import Stage
    from msplan.model.state import State
    from msplan.policy.check import Check, check
    from msplan.policy.inner_bound import inner_bound
    from msplan.policy.policy import Policy, load
    from msplan.policy.train import train
    from msplan.policy.value_table import value_table
    from msplan.report.figures import figures
    from msplan.report.page import write_report
    from msplan.scenarios.graph import Graph
    from msplan.simulation.compare import Comparison, compare
    from msplan.simulation.result import Simulation
    from msplan.simulation.simulate import simulate
    from msplan.simulation.vss_evpi import Information, information

__all__ = [
    "CertifiedMinimum", "Check", "Comparison", "Component", "CriticalPoint", "Error", "Expression",
    "Graph", "Grid", "InfeasibleError", "Information", "InputError", "Model", "ModelError",
    "ModelWarning", "Policy", "Simulation", "SolverError", "Stage", "State", "UnboundedError",
    "__version__", "abs", "check", "compare", "concatenate", "cos", "exp", "figures", "information",
    "inner_bound", "load", "log", "maximum", "minimum", "norm", "piecewise", "proximal", "qb",
    "qcc", "quad_form", "read_grid", "read_model", "risk", "sampling", "scenarios", "simulate",
    "sin", "sqrt", "stack", "stopping", "sum_squares", "train", "value_table", "write_model",
    "write_report",
]  # fmt: skip

# Imported on first use, so that the command line starts without numpy.
_HOMES = {
    "scenarios.graph": "Graph",
    "model.model": "Model",
    "model.stage": "Stage",
    "model.state": "State",
    "model.expression": "Expression",
    "model.functions": (
        "abs concatenate cos exp log maximum minimum norm piecewise quad_form sin sqrt stack "
        "sum_squares"
    ),
    "policy.train": "train",
    "policy.inner_bound": "inner_bound",
    "policy.value_table": "value_table",
    "policy.policy": "Policy load",
    "simulation.simulate": "simulate",
    "simulation.result": "Simulation",
    "simulation.compare": "Comparison compare",
    "policy.check": "Check check",
    "simulation.vss_evpi": "Information information",
    "methods.twostage.quadratic_cuts.functions": "CertifiedMinimum qb qcc",
    "formats.models": "read_model write_model",
    "formats.grid": "Grid read_grid",
    "report.page": "write_report",
    "report.figures": "figures",
    "methods.twostage.proximal.functions": "CriticalPoint proximal",
    "methods.twostage.proximal.components": "Component",
}
_ROOMS = {
    "risk": "msplan.model.risk",
    "sampling": "msplan.methods.sddp.sampling",
    "scenarios": "msplan.scenarios",
    "stopping": "msplan.methods.sddp.stopping_rules",
}


def __getattr__(name: str) -> Any:
    if name in _ROOMS:
        return import_module(_ROOMS[name])
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = value = getattr(import_module(f"msplan.{home}"), name)
            return value
    raise AttributeError(f"module 'msplan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
