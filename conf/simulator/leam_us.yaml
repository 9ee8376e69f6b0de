# The whole United States. Give simulator.counties and simulator.commuting to use real flows.
defaults:
  - leam

states: all
