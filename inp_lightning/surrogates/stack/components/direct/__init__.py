"""Networks from inputs straight to curves."""
