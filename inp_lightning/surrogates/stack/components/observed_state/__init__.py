"""Dynamics in the outputs."""
