defaults:
  - active
  - _self_

budget: 115
initial: 27 # three whole settings of nine months each
batch_size: 8
start: block
