"""StochOptFormat 1.0: a policy graph whose subproblems are in MathOptFormat."""
