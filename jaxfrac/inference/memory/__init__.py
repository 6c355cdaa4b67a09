"""The tests of memory, a file for each."""
