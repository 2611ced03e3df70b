"""A compiled active-set method for convex quadratic programs that are solved again and again."""

from msplan.solvers.compiled.active_set.backend import ActiveSet

__all__ = ["ActiveSet"]
