"""The classical seasonal tests, a file for each."""
