"""Short-memory noise."""
