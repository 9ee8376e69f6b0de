defaults:
  - command
  - acquisition: auto
  - simulator: null
  - _self_

surrogate: ???
count: 8
output: next.csv
seed: 0
