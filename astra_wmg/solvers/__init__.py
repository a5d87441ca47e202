"""Iterative solvers in the form of pylops solvers."""
