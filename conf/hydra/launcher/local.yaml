# Jobs side by side on this machine. Joblib divides the cores among them.
defaults:
  - joblib
  - _self_

n_jobs: -1  # one for each core
batch_size: "1"
