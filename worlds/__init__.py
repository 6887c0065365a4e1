"""Internal: an experiment's settings, and the worlds that it can be played in."""
