"""Spending further simulations where the posterior is."""
