"""Killing studies at random moments."""
