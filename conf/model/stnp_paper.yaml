name: stnp_paper
width: 128
layers: 3
latent_size: 32
graph_width: 16
recurrent_graph: true  # false embeds each day with a plain diffusion convolution
context_fraction: 0.2
runs_per_step: 32
gain_draws: 8
schedule:
  epochs: 10
  steps_per_epoch: 120
  patience: 5
  batch_scenarios: 16
  learning_rate: 0.003
  final_rate_fraction: 0.02
