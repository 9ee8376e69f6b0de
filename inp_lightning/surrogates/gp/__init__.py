"""The Gaussian process baseline."""
