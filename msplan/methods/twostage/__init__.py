"""The recourse oracle and the first-stage methods that call it."""
