"""Inputs in time: the causal view of a scenario, and the check of what was declared."""
