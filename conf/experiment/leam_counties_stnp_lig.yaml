# @package _global_
# The protocol of leam_stnp_lig, with outputs in every county.
defaults:
  - override /simulator: leam_counties
  - override /model: stnp
  - override /loop: leam
