"""Finding a likelihood's highest peak: the space searched, the scan and the climbs."""
