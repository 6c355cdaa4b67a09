"""Intervals for the parameters of a fit, and for functions of them."""
