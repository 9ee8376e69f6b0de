# @package _global_
# The Interactive Neural Process paper's SEIR protocol. The acquisition is the model's default, LIG for np.
defaults:
  - override /simulator: seir
  - override /model: np
  - override /loop: seir
