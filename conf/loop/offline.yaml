# No choosing: train on a whole table or pool, or on a space-filling design.
offline: true
runs: null # the most calls of the simulator, spread evenly over as many scenarios as can be
budget: null # take only the first this many scenarios
