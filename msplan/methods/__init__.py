"""The methods that `train` can run, and the choice among them."""
