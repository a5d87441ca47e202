"""ASTRA's CUDA calls, served on the CPU."""
