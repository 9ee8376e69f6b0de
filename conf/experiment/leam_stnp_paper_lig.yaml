# @package _global_
# The protocol of leam_stnp_lig, with the paper's own STNP, its Monte Carlo LIG and its search for a batch.
defaults:
  - override /simulator: leam
  - override /model: stnp_paper
  - override /acquisition: lig_random_groups
  - override /loop: leam
