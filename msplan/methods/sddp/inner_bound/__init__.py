"""A proven upper bound on the optimal cost, under any convex risk measure.

Philpott, de Matos and Finardi, "On solving multistage stochastic programs with coherent risk
measures" (2013). A convex cost-to-go lies below the interpolation of any upper bounds on it. So
from the last stage back, each stage is solved at some states with the next one's interpolation.
"""
