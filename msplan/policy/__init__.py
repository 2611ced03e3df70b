"""`train`, `check` and the trained `Policy`."""
