"""Internal: one site's Bandit, served over HTTP."""
