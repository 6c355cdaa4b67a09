"""From a file as its publisher serves it to a pandas Series."""
