offline: false
runs: null # the most calls of the simulator. The loop then decides on replicates, and the sizes below count runs
target: null # stop once the estimated error left is under this, such as 0.1 (1: ignores the parameters; 0: perfect)
budget: null # scenarios in all; without runs, 10 a parameter, from 20 to 200
initial: null # the first round; 2 a parameter or a fifth of the whole, and at most half of it
batch_size: null # each later round; enough to finish in 8 rounds, and with runs, to fill the workers
asynchronous: false # with runs: keep the workers busy, and never wait for a round's slowest run
start: space_filling # or random, or block: consecutive rows of the pool
candidates: 1024 # scenarios scored per round
convergence: null # stop once the error falls by less than this fraction, such as 0.02, ...
convergence_rounds: 3 # ... over this many rounds
