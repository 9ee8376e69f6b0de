"""The parts that each predict a mean curve."""
