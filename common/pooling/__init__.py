"""How a coordinator combines the sites' totals. No I/O."""
