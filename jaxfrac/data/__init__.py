"""A user's containers and options in, checked arrays out, and labels back on the results."""
