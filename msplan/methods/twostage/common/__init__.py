"""What the two-stage methods share: the first stage, the recourse oracle and the search loop."""
