"""A stage as arrays, with its convexity and curvature."""
