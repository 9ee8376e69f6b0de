# How simulations run, for every command that runs any: see docs/own-simulator.md and docs/clusters.md.
runner:
  workers: 1 # simulations at a time on this machine
  retries: 2 # further attempts at a run that fails
  timeout: null # seconds per run
  slurm: null # submitit settings, such as {partition: short, timeout_min: 60}, to simulate as Slurm jobs
  dask: null # a Dask scheduler's address, such as tcp://127.0.0.1:8786, to simulate on its workers
  isolate: true # keep a function's runs from sharing a file that they write, or values that they change
