# No active learning: train on a whole table or pool, or on a space-filling design.
offline: true
runs: null # the most calls of the simulator, spread evenly over as many scenarios as can be
budget: null # the number of scenarios; of a table or pool, the first ones
