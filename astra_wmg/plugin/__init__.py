"""ASTRA's algorithm types: ids and option dicts in, one job out."""
