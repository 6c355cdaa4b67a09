"""Fits, their searches and their intervals; semiparametric estimates."""
