# How a file of observations is read. What is null is found from the file: see docs/observations.md.
start_date: null # the date of day 0
columns: null # {column in the file: output}
cumulative: null # whether the columns are running totals
cumulative_outputs: null # the simulator's outputs that are running totals
period_days: null # each value is the sum of this many days; 1: single days
period_dated: null # start or end: which day of its period a date is
step_days: null # the days in one step of the simulator, if training did not say
weeks: null # iso or mmwr
