"""Internal: pages and figures."""
