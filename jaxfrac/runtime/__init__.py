"""Running JAX well: precision, compiled code, blocks and devices."""
