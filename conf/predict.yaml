defaults:
  - command
  - simulator: null
  - _self_

surrogate: ???
scenarios: ???
output: prediction.csv
posterior: null # the output_dir of calibrate, which gives the parameters that the scenarios lack
region: null # the region of the posterior to use; null: each in turn
trajectories: 0 # sampled runs per scenario, written beside the output
draws: 400
seed: 0
