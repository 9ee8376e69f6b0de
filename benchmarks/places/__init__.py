"""Outputs by place: accuracy, cost, and how the cost grows. See docs/benchmarks-places.md."""
