"""A calibration's figures and pages."""
