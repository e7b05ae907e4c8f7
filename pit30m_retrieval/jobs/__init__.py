"""One module a command: its settings, and `run(job)`, which does the work and prints nothing."""
