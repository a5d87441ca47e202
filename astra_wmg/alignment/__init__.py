"""Find the geometry of a scan from its data."""
