# Every command starts from this: Hydra writes no folder or log of its own, and libraries stay quiet.
defaults:
  - override /hydra/job_logging: none

hydra:
  run:
    dir: .
  output_subdir: null
  callbacks:
    slurm_sweep:
      _target_: inp_lightning.cli.callbacks.SlurmSweep
  hydra_logging:
    root:
      level: WARNING
    loggers:
      hydra:
        level: INFO
      hydra_plugins:
        level: INFO
