defaults:
  - command
  - reading_observed
  - simulator: null
  - _self_

surrogate: ???
observed: null
reference_date: ??? # the last day of horizon 0. A list of dates is a backtest
output_dir: forecast

horizons: null # null: [0, 1, 2, 3]
horizon_days: null # null: the days that an observed value covers
output: null # the simulator's output, where several are observed
target: null # null: the output's name
model_id: inp-lightning
quantiles: null # null: FluSight's 23
samples: 0
populations: null
infections_per_case: 1
priors: null
constraints: null
seed: 0

# For a scenario hub, in place of observed.
scenarios: null
posterior: null
scenario_ids: null
