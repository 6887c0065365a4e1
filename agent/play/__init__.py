"""Internal: an agent in an experiment."""
