"""Lab scanners, whose files describe the whole scan."""
