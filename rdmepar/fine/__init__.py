"""Exact stochastic solvers in numba, and their random streams."""
