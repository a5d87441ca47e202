"""Iterative solvers, which know only operators."""
