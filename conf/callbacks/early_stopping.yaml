# Needs data.holdout. A fit that it stops is marked as not converged.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val_log_likelihood
  mode: max
  patience: 2
