# One process a device, on GPUs where there are any.
defaults:
  - cpu
  - _self_

accelerator: auto
devices: 2
