defaults:
  - np
  - _self_

name: stnp
flows: 10  # fluxes shared by the outputs, given covariates and an initial state; 0 for no flux decoder
