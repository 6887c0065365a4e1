"""Worlds: where forecasts, contexts and rewards come from."""
