# leam, with daily infections and hospital load in each county. See docs/places.md.
defaults:
  - leam
  - _self_

_target_: inp_lightning.simulators.leam.by_county.LEAMCounties
