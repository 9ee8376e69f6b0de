# No choosing: train on a whole table or pool, or on a space-filling design.
offline: true
budget: null # take only the first this many scenarios
