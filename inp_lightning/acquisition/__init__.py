"""Scoring candidate scenarios, and choosing a batch from the scores."""
