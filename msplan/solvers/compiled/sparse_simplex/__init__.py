"""A compiled dual simplex for linear programs with thousands of sparse rows."""

from msplan.solvers.compiled.sparse_simplex.backend import SparseSimplex

__all__ = ["SparseSimplex"]
