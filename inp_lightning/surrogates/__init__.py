"""Lightning modules that condition on runs and predict a distribution over new ones."""
