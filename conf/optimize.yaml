defaults:
  - command
  - running_simulations
  - simulator: null
  - _self_

surrogate: ???
controls: ??? # [the parameters to choose], or {parameter: [low, high]}
minimize: null # such as "strength * length" or "sum(cases)"
maximize: null
subject_to: null # such as ["max(beds) <= 900"]
chance: 0.9 # the required probability that a run meets all of subject_to
posterior: null # the output_dir of calibrate, which gives the other parameters
region: null # the region to use, where the posterior has several
fixed: null # {parameter: value}
refine: null # false spends all real runs on checking the first winner
output_dir: plan
seed: 0

loop:
  runs: null # real runs at and near the best policy: 20 where a simulator is named
