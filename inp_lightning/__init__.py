"""Actively learned probabilistic surrogates for slow stochastic simulators."""
