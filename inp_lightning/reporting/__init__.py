"""Metrics, figures, pages and experiment tracking."""
