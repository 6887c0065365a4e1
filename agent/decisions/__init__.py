"""Internal: how a Bandit makes, logs and compares its decisions."""
