defaults:
  - command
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

runner:
  workers: 1 # simulations at a time on this machine
  retries: 2
  timeout: null # seconds per run
  slurm: null # submitit settings, such as {partition: short, timeout_min: 60}, to simulate as Slurm jobs

hydra:
  sweep:
    dir: ${output_dir}
    subdir: .
