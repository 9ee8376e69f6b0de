"""A training run's record, figures and page."""
