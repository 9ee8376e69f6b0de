name: gp
smoothness: 2.5  # of the Matern kernel: 0.5, 1.5 or 2.5
schedule:
  epochs: 1
  steps_per_epoch: 60
  patience: 1
  batch_scenarios: 256
  learning_rate: 0.2
  final_rate_fraction: 0.1
