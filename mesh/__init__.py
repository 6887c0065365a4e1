"""Internal: agents that share over a graph of neighbours, with no coordinator."""
