"""Files: one module for each format, and one table of them, for reading and for writing."""
