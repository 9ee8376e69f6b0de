"""Runs of other sources: how components tell them from the target's, and which of them help."""
