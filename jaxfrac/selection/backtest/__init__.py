"""Forecasting from past origins, and scoring the forecasts."""
