defaults:
  - active
  - _self_

budget: 11
initial: 2
batch_size: 1
start: random
