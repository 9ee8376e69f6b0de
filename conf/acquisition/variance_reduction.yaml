name: variance_reduction
batching: greedy  # or random_groups, the paper's search
