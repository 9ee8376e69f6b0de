"""`pca_mlp`, the surrogate of the calibration paper."""
