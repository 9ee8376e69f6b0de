defaults:
  - command
  - running_simulations
  - reading_observed
  - simulator: null
  - _self_

surrogate: ???
truths: 50
observed: null # each truth is observed like this file; null: on all days and outputs
output_dir: coverage_check

last_day: null
local: null
priors: null
constraints: null
seed: 0
