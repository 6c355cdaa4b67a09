"""Semiparametric estimates of the memory at one frequency."""
