"""Choosing a model, and judging its forecasts."""
