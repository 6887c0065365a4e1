"""Internal: estimating rewards from totals, and deciding by the estimates."""
