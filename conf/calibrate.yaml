defaults:
  - command
  - simulator: null
  - _self_

surrogate: ???
observed: ???
output_dir: fit

start_date: null # the date of day 0
columns: null # {column in the file: output}
cumulative: null # null: the column names tell

method: smc
draws: 1000
last_day: null # later observations are held out
local: null # null: those that the simulator marks
infections_per_case: 1
reporting_noise: null # null: inferred
seed: 0

refine: 0 # further scenarios to simulate where the posterior is
runner:
  workers: 1
  retries: 2
  timeout: null
  slurm: null
