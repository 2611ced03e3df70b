"""The proximal method, for chance and buffered constraints and for users' own oracles."""
