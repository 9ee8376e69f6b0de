"""One rule of change for every place."""
