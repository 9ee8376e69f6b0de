"""What Numba compiles: rollouts and their misfit, with their adjoints, and the optimiser's step."""
