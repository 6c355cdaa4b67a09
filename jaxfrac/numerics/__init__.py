"""Numerical building blocks in JAX: FFT filters, small linear algebra and Toeplitz matrices."""
