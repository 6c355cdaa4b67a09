"""The edge between Python and JAX: input checks, precision, blocking, devices, display."""
