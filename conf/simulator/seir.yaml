_target_: inp_lightning.simulators.seir.SEIR
replicates: 30
population: 100000
exposed: 2000
infectious: 2000
horizon: 100
