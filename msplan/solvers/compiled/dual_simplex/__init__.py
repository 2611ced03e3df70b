"""A compiled dual simplex for the small linear programs that are solved millions of times."""

from msplan.solvers.compiled.dual_simplex.backend import DualSimplex

__all__ = ["DualSimplex"]
