"""Find the faults of a scanner in its data. Each finder returns the corrections that mend one."""
