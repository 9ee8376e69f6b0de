_target_: inp_lightning.simulators.function.FunctionSimulator
function: ??? # file.py:name or package.module:name, called as run(parameters, seed)
parameters: ??? # such as {beta: [1.1, 4.0]}
replicates: 5
same_results: false # true vouches that an edit of the source leaves its results as they were
