# lig with the paper's search: the best of random groups.
defaults:
  - lig
  - _self_

batching: random_groups
refine_steps: 0
