# Agents in households, schools, workplaces and communities, modelled on EpiCast. See docs/simulators.md.
_target_: inp_lightning.simulators.epicast.simulator.EpiCastLike
region: all # or one, such as Miami or New_York, or a list; each run draws one of them
replicates: 5
people_per_agent: 20
horizon: 28
