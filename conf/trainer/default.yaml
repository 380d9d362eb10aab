# Arguments of Lightning's Trainer. Any other may be set too, as in trainer.profiler=simple.
accelerator: cpu
max_epochs: -1  # an epoch is one stage of the estimator
max_steps: -1
max_time: null  # DD:HH:MM:SS
log_every_n_steps: 1
