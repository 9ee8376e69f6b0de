defaults:
  - command
  - simulator: null
  - _self_

surrogate: ???
scenarios: ???
output: prediction.csv
trajectories: 0 # sampled runs per scenario, written beside the output
draws: 400
seed: 0
