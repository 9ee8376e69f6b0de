defaults:
  - active
  - _self_

budget: 400
initial: 100
batch_size: 100
