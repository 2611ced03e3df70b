"""The sparse kernel's source, which numba compiles. Only the compiling process imports it.

A bounded dual simplex with steepest-edge pricing and a bound-flipping ratio test, on sparse LU
factors with Forrest-Tomlin updates; see Koberstein, "The dual simplex method, techniques for a fast
and stable implementation" (2005).
"""

from msplan.solvers.compiled.sparse_simplex.kernel.batch import solve_batch

__all__ = ["solve_batch"]
