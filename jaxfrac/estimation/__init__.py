"""The optimiser loop, fits, semiparametric estimates, forecasts."""
