"""A model's deterministic terms, and the design matrices that kernels project on."""
