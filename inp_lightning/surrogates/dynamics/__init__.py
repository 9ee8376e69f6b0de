"""The default neural processes: a dynamics decoder, a kernel path beside it, and a model of the noise."""
