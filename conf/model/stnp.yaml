defaults:
  - np
  - _self_

name: stnp
flows: 10  # shared by the outputs, given covariates and an initial state; 0 for no flow decoder
