"""Latent information gain."""
