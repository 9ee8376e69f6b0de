name: max_entropy
draws: 30
