"""How users' files are read."""
