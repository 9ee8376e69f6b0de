# @package _global_
# With -m, one GPU job for each point of a sweep. A job that runs out of time is requeued and resumes.
defaults:
  - override /hydra/launcher: submitit_slurm
  - override /trainer: gpu

hydra:
  launcher:
    partition: null
    nodes: ${trainer.num_nodes}
    gpus_per_node: ${trainer.devices}
    tasks_per_node: ${trainer.devices}
    cpus_per_task: 4
    mem_gb: 32
    timeout_min: 240
    max_num_timeout: 20
    array_parallelism: 16
