"""Dynamics as fluxes between the outputs."""
