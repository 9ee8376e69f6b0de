name: mean_std
draws: 30
