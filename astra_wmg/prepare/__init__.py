"""From what a file states to a scan that can be solved: its layout, units, angles and axis."""
