"""Forecasts of reports that the simulator follows only in part. See docs/forecasts.md for the method."""
