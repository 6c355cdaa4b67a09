"""The two log-likelihoods, and scores and information by autodiff."""
