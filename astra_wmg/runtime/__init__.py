"""Threads, compilation, memory and vector arithmetic, used by every other layer."""
