_target_: inp_lightning.simulators.table.TableSimulator
path: ??? # a file, book.xlsx:Sheet, a folder, or a pattern such as runs/*.csv
parameters: ??? # column names, or ranges such as {beta: [1.1, 4.0]}
constraints: null # such as ["home + work <= 1"]
outputs: null # every other column
test_path: null # a second table, only to measure the error on
design: null # a file that holds the parameters apart from the results

# How results are read. What is null is found from the results: see docs/runs.md.
time_column: null # false if there is none
replicate_column: null # false if there is none
names_column: null # in a long table, the column or columns that name each row's output
node_column: null # the column that says where, if it is not called node
unused_columns: null # columns to pass over
columns: null # a name for each column of an array, or of a file with no header
time_axis: null # for an array: 0 if its rows are times, 1 if its columns are
after_end: null # what follows a run that ends early: zero, last or gap
step_days: null # days in one step, for dated observations
grid_step: null # put runs with times of their own on a grid with this step
last_day: null # the last time to learn
edges: null # for outputs by node, a file of origin, destination, weight: see docs/places.md

# What is known of the simulator beside its results. These may be added to a study that has begun.
population: null # the people that it simulates
inputs: null # inputs in time, such as {closure: "strength * (day >= start)"}
bounds: null # what no run can pass, such as {share: [0, 1]}

# Other runs to learn from: see docs/sources.md.
related: null # studies or run tables of other simulators, such as [old_study, sketch_runs.csv]
fidelity: null # a column that marks rougher runs, such as {name: agents, values: [2000, 20000]}
