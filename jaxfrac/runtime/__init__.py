"""Running JAX well: precision, compiled code, blocks, devices, FFTs and small algebra."""
