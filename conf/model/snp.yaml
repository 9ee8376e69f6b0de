defaults:
  - stnp_paper
  - _self_

name: snp
