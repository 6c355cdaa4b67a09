"""Tests of whether memory is real and constant, a file for each and one for its result."""
