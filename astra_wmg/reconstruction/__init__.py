"""Check the input, survey the data, make a plan, and solve by it."""
