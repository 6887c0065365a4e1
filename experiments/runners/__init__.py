"""Internal: the ways to run an experiment."""
