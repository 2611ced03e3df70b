"""Programs that are shown convex: by tangents on the linear solvers, or by a conic solver."""
