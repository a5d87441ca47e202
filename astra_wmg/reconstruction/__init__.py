"""Check the input, choose lambda, and assemble a solve."""
