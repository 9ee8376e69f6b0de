_target_: inp_lightning.simulators.table.TableSimulator
path: ???
parameters: ??? # column names, or ranges such as {beta: [1.1, 4.0]}
outputs: null # every other column
test_path: null # a second table, only to measure the error on
