"""Rollouts that Numba compiles, with their adjoints."""
