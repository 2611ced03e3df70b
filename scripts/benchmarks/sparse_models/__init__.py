"""Models with large sparse stages, each with a `build` function."""
