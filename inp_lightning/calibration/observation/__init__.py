"""How simulated events become reports, and how likely the reports are."""
