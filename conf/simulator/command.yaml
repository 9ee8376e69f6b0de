_target_: inp_lightning.simulators.command.CommandSimulator
command: ??? # such as [Rscript, model.R, "{beta}", "{seed}", "{output}"]
parameters: ??? # such as {beta: [1.1, 4.0]}
replicates: 5
same_results: false # true vouches that an edit of the program leaves its results as they were
