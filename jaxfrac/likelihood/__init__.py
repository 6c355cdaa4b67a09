"""The likelihoods, a file for each, and their scores and information."""
