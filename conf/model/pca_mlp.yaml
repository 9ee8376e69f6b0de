name: pca_mlp
components: 10
width: 64
log_scale: true # false takes components of the plain running totals, as the paper does
schedule:
  epochs: 6
  steps_per_epoch: 100
  patience: 6
  batch_scenarios: 256
  learning_rate: 0.01
  final_rate_fraction: 0.01
