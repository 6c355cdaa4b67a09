"""Confidence sets: the nulls that a test does not reject."""
