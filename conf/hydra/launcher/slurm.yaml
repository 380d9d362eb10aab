# A SLURM job array. Each job uses cpus_per_task threads. Set hydra.launcher.partition as needed.
defaults:
  - submitit_slurm
  - _self_

name: ddc-train
cpus_per_task: 2
mem_gb: 8
timeout_min: 240
max_num_timeout: 3  # a job that runs out of time is queued again, and resumes
