"""The method `sampled-sqp`, for two stages that need not be convex."""
