# Runs on this machine what hydra/launcher=slurm would submit. A sweep's jobs all start at once.
defaults:
  - submitit_local

tasks_per_node: ${trainer.devices}
gpus_per_node: ${trainer.devices}  # only says which GPUs the tasks may see
timeout_min: 1440
stderr_to_stdout: true
