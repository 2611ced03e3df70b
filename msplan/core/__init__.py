"""What all methods share: their contract, cost-to-go models, subproblems and rollouts."""
