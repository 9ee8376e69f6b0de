"""An agent-based epidemic simulator modelled on EpiCast."""
