"""From what a simulator returns to what is stored, and from there to a study's days and outputs."""
