defaults:
  - stnp_paper
  - _self_

name: np_paper
context_fraction: 0.1
schedule:
  steps_per_epoch: 80
  learning_rate: 0.001
