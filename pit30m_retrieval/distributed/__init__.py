"""Jobs of several processes: ranks, launching them, and SLURM."""
