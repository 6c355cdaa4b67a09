"""Finding the number and the dates of breaks."""
