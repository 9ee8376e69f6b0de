defaults:
  - command
  - running_simulations
  - reading_observed
  - simulator: null
  - model: auto # without a surrogate: the one that is trained on the waves' runs
  - _self_

surrogate: null # null: learn in waves from the simulator
observed: ???
output_dir: fit
check: false # print how the parameters and the observations are read, and stop

priors: null # {parameter: a prior, a narrower range or a value}, in place of those of training
constraints: null # further conditions between the parameters
method: smc
draws: 1000
last_day: null # later observations are held out
local: null # null: those that the simulator marks
covariate_scenarios: 240 # for a surrogate with covariates: the number of scenarios to compute them for
seed: 0

# How events become reports: see docs/surveillance.md.
infections_per_case: 1
reported_share: null # a share, or to infer it: infer, a range or a prior
reporting_delay: null # the mean in days, or to infer it: infer, a range or a prior
weekday_effect: null # these four are inferred where null, and left out at 0
count_noise: null
reporting_noise: null
drift: null
trend_kept: null # the share of the simulator's coming rise or fall that the forecast follows; null: learnt

loop:
  runs: null # without a surrogate: the most calls of the simulator
train: true # without a surrogate: end by training one on all runs, for predict and optimize
refine: 0 # with a surrogate: further scenarios to simulate where the posterior is
