# One SLURM task for each device. `--cfg hydra -p hydra.launcher` lists the further settings.
defaults:
  - submitit_slurm

name: pit30m-${hydra.job.config_name}
nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${gpu_count:${trainer.accelerator},${trainer.devices}}
cpus_per_task: 8
mem_per_cpu: 4G  # not requested if mem_gb or mem_per_gpu is set
timeout_min: 1440
signal_delay_s: 180  # the warning before the time limit, in which last.ckpt is written
max_num_timeout: 20  # requeue this often at the time limit; pre-emptions do not count
stderr_to_stdout: true
