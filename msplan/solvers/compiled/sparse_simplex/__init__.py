"""A compiled dual simplex for linear programs with thousands of sparse rows."""

from msplan.solvers.compiled.sparse_simplex.backend import SparseSimplex
from msplan.solvers.compiled.sparse_simplex.sharded import ShardedSimplex

__all__ = ["ShardedSimplex", "SparseSimplex"]
