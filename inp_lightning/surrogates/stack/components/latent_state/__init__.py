"""Dynamics in a hidden state."""
