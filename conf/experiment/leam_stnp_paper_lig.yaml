# @package _global_
# The protocol of leam_stnp_lig, with the paper's own STNP and its Monte Carlo LIG.
defaults:
  - override /simulator: leam
  - override /model: stnp_paper
  - override /loop: leam
