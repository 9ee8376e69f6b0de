"""Whether a fit, and the posteriors of a surrogate, can be trusted."""
