"""Small simulators of the kinds that modellers bring, and how much of their avoidable error a surrogate leaves."""
