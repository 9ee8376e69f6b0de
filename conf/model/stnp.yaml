defaults:
  - np
  - _self_

name: stnp
