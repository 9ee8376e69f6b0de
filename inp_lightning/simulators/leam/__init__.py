"""An open metapopulation epidemic model, modelled on the published description of LEAM-US."""
