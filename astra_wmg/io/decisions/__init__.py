"""Settle what a file leaves open, by the flags or else by the data, and log what was chosen."""
