"""The method's source, which numba compiles. Only the compiling process imports it.

Each decision and each row is a pair of a primal and a dual quantity. One of the two is held, and
a dense tableau gives the others' response to it. The tableau is kept from solve to solve, so most
solves are one Newton step and a few pivots. A singular Hessian needs no regularisation.

The method is an accelerator and is never trusted: it answers optimal only after checking the point
against the program's own data, and failed otherwise.
"""

from msplan.solvers.compiled.active_set.kernel.batch import solve_batch

__all__ = ["solve_batch"]
