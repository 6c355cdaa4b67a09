"""What is modelled: filters and their notation, noise, deterministic terms, parameters."""
