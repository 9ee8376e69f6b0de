"""Parameter spaces, containers of runs, readers of tables and the store of finished runs."""
