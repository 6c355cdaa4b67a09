"""Drawing series, running replications, checkpoints."""
