# @package _global_
# The published Interactive Neural Process paper's reaction-diffusion protocol.
defaults:
  - override /simulator: gray_scott
  - override /model: np
  - override /loop: gray_scott
