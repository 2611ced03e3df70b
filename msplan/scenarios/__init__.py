"""Uncertainty: outcomes, graphs, trees, lattices, and autoregression."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from msplan.scenarios.autoregression import PAR as PAR
    from msplan.scenarios.autoregression import fit_par as fit_par
    from msplan.scenarios.graph import Graph as Graph
    from msplan.scenarios.history import History as History
    from msplan.scenarios.history import read_history as read_history
    from msplan.scenarios.lattices import lattice as lattice
    from msplan.scenarios.moments import compare_moments as compare_moments
    from msplan.scenarios.outcomes import Outcomes as Outcomes
    from msplan.scenarios.reduction import reduce as reduce
    from msplan.scenarios.sampling import sample as sample
    from msplan.scenarios.trees import tree as tree
    from msplan.tables import read_table as read_table

# Imported on first use, so that a model that needs only a graph starts without pandas.
_HOMES = {
    "PAR": ".autoregression",
    "Graph": ".graph",
    "History": ".history",
    "Outcomes": ".outcomes",
    "compare_moments": ".moments",
    "fit_par": ".autoregression",
    "lattice": ".lattices",
    "read_history": ".history",
    "read_table": "..tables",
    "reduce": ".reduction",
    "sample": ".sampling",
    "tree": ".trees",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
