# Needs data.holdout. Keeps the best stage's weights in the run's folder checkpoints/.
best_stage:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: val_log_likelihood
  mode: max
