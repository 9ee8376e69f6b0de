# Counties x ages x compartments, modelled on LEAM-US. See docs/simulators.md.
_target_: inp_lightning.simulators.leam.simulator.LEAM
replicates: 6  # the paper has about 52
settings: 35  # each gives 9 monthly scenarios; 8 are held out
states: California  # a name or FIPS code, a list of them, or all

# Files that replace the built-in geography and contacts.
counties: null  # fips,name,population
commuting: null  # origin,destination,workers
ages: null  # age,count with no header
contacts:  # square matrices by year of age, with no header
  household: null
  school: null
  work: null
  community: null
