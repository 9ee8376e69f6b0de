"""Runs that are already paid for. Each run has a source, and one source is the target."""
