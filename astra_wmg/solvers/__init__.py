"""Iterations, given an objective, a preconditioner and a stopping rule."""
