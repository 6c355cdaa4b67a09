"""The optimiser, the profile search and the covariance, for any pytree of bounded parameters."""
