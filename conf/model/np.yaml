name: np
members: 3
width: 32
features: 16
graph_width: 8
weight_penalty: 0.02
gain_weighting: predictions  # none gives the paper's unweighted LIG
schedule:
  epochs: 6
  steps_per_epoch: 50
  patience: 2
  batch_scenarios: 16
  learning_rate: 0.03
  final_rate_fraction: 0.01
