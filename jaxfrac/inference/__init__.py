"""The tests, their p-values, and confidence sets."""
