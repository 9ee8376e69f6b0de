# @package _global_
# The calibration paper's surrogate, over all 15 regions. `loop=offline loop.budget=1500` gives its 7,500 runs.
defaults:
  - override /simulator: epicast
  - override /model: pca_mlp
  - override /loop: epicast
