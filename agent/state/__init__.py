"""Internal: what an agent remembers, in memory and in its state folder."""
