defaults:
  - np
  - _self_

name: stnp
flows: 6  # shared by the outputs, given covariates and an initial state; 0 for no flow decoder
