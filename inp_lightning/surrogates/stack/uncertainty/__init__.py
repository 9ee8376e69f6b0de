"""From the stack's mean curve to the distribution of a run, and to its error on new scenarios."""
