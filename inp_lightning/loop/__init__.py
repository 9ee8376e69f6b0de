"""The active learning loop and the data module that queries the simulator."""
