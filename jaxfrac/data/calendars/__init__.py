"""Time indexes: their frequencies, their seasons and how they go on."""
