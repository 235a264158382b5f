"""A regular package, so that a script of this name in benchmarks/ cannot hide it."""
