# Reaction and diffusion of two fields on a 32 x 32 grid. See docs/simulators.md.
_target_: inp_lightning.simulators.gray_scott.GrayScott
