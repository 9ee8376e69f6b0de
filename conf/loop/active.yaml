offline: false
budget: null # scenarios in all; 10 a parameter, from 20 to 200
initial: null # scenarios in the first round; 2 a parameter or a fifth of the budget, and at most half of it
batch_size: null # scenarios per later round; enough to finish in 8 rounds
start: space_filling # or random, or block: consecutive rows of the pool
candidates: 1024 # scenarios scored per round
convergence: null # stop once the error falls by less than this fraction, such as 0.02, ...
convergence_rounds: 3 # ... over this many rounds
