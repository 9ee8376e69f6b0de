defaults:
  - command
  - running_simulations
  - _self_
  - simulator: seir
  - model: auto
  - acquisition: auto
  - loop: active
  - trainer: cpu
  - logger: wandb

seed: 0
output_dir: outputs # left at this, and in a sweep, each run gets a folder inside it, named for its overrides
check: false # say how the simulator's results are read, and stop after at most one run

hydra:
  sweep:
    dir: ${output_dir}
    subdir: .
