defaults:
  - _self_
  - data: inventory_540
  - model: balanced
  - activation: softplus
  - shocks: gumbel
  - optimizer: lm
  - estimator: iterated
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

starts: null        # 21 for a network, 1 for a linear utility
seed: 0             # starts, projections and bootstrap samples
beta: null          # the data's own
estimate_beta: false
ensemble: null      # better_half for a network, else best; or near_best, the paper's rule
errors: expected    # or bhhh, cluster, bootstrap, full_bootstrap, none
replicates: 200
cache_dir: outputs/cache
progress: true

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
    subdir: ${hydra.job.num}
  job:
    chdir: false
