"""The numerical tolerances that more than one module relies on.

Each is relative to the size of the terms that were added up, plus 1 in the scaled model's units
(`lowering/scaling.py`). A constant that tunes one algorithm stands beside that algorithm.
"""

ROUNDING = 1e-12
"""What floating-point arithmetic alone may have changed in a long sum."""

NEGLIGIBLE = 1e-9
"""Below what the solvers are asked to resolve: such a difference is no difference."""

OPTIMAL_GAP = 1e-8
"""A gap this small is reported as optimal."""

FEASIBILITY = 1e-7
"""How far a solution may miss a row, or its dual objective, and still pass verification."""

SIGNIFICANT = 1e-6
"""A difference this large is not the solvers' error, so it is evidence of a real fault."""

INTEGRALITY = 1e-6
"""The absolute distance from a whole number at which an integer variable counts as whole."""

PROBABILITY_SUM = 1e-6
"""How far from 1 the probabilities that a user or a file gives may sum."""
