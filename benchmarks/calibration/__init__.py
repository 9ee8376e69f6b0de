"""The measurements behind docs/benchmarks-calibration.md."""
