name: snl
components: 16
width: 64
transforms: 2
schedule:
  epochs: 3
  steps_per_epoch: 120
  patience: 3
  batch_scenarios: 128
  learning_rate: 0.015
  final_rate_fraction: 0.02
