"""Calibration and decisions: accuracy, coverage, forecasts and speed."""
