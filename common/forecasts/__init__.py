"""Forecasts, and their calibration."""
