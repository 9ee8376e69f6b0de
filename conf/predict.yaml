defaults:
  - command
  - running_simulations
  - simulator: null
  - _self_

surrogate: ???
scenarios: ???
output: prediction.csv
inputs: null # a file of scenario, day and the inputs in time, which stand for the parameters behind them
posterior: null # the output_dir of calibrate, which gives the parameters that the scenarios lack
region: null # the region of the posterior to use; null: each in turn
trajectories: 0 # sampled runs per scenario, written beside the output
draws: 400
seed: 0

loop:
  runs: 0 # real runs of the named simulator, on which to check the differences
