"""Files: one module for each format, and one table of them, for reading and for writing.

Start at table.py. base.py says what a row of it holds, and description.py what a reader gives.
"""
