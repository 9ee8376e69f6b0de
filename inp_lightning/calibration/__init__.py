"""From observed curves to parameters."""
