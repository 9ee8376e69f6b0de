defaults:
  - command
  - simulator: null
  - _self_

surrogate: ???
observed: ???
output_dir: fit

start_date: null # the date of day 0
columns: null # {column in the file: output}
cumulative: null # whether the columns are running totals; null: names and values tell
cumulative_outputs: null # the simulator's outputs that are running totals
period_days: null # each value is the sum of this many days; 1: single days
period_dated: null # start or end: which day of its period a date is
step_days: null # the days in one step of the simulator, if training did not say
weeks: null # iso or mmwr
check: false # say how the file is read, and stop

priors: null # {parameter: a prior, a narrower range or a value}, in place of those of training
constraints: null # further conditions between the parameters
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
