"""Networks over a graph."""
