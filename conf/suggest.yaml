defaults:
  - command
  - acquisition: auto
  - simulator: null
  - _self_

surrogate: ???
runs: null # runs in all, of new scenarios or known ones
count: null # or new scenarios: 8, where runs is not given
output: next.csv
seed: 0
