"""Internal: estimating rewards from totals."""
