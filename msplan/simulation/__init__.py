"""Testing policies: on sampled or historical paths, and against each other."""
