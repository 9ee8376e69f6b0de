name: bald
draws: 30
