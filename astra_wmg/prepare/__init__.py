"""From what a file states to a scan that can be solved: its layout, units, angles and axis.

Start at `settle` in settling.py, which lists the stages.
"""
