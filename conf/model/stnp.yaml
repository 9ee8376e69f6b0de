defaults:
  - np
  - _self_

name: stnp
schedule:
  steps_per_epoch: 50
  batch_scenarios: 8
