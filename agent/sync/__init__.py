"""Internal: the agent's side of the sync protocol."""
