"""Forecasts from given parameters."""
