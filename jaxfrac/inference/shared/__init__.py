"""What the tests share: hypotheses, procedures, p-values and results."""
