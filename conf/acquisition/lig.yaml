name: lig
batching: greedy  # or random_groups, the paper's search
refine_steps: 15  # gradient steps on the batch over a continuous space; 0 keeps the Sobol candidates
