defaults:
  - active
  - _self_

budget: 50
initial: 5
batch_size: 5
start: random
