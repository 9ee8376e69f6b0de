# @package _global_
# The Interactive Neural Process paper's LEAM-US protocol. The acquisition is the model's default, LIG for stnp.
defaults:
  - override /simulator: leam
  - override /model: stnp
  - override /loop: leam
