"""From columns to observations."""
