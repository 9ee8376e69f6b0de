"""Running a simulator: seeds, worker processes, Slurm jobs, retries and resuming."""
