"""Filters: their notation, their factors and their coefficients."""
