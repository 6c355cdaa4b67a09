"""The size and power of a test."""
