defaults:
  - _self_
  - data: inventory_540
  - model: balanced
  - activation: softplus
  - shocks: gumbel
  - optimizer: lm
  - estimator: iterated
  - trainer: default
  - logger: tensorboard
  - callbacks: none
  - experiment: null
  - study: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

starts: null        # 21 for a network, 1 for a linear utility
seed: 0             # starts, projections and bootstrap samples
beta: null          # the data's own
estimate_beta: false  # true adds beta to the parameters
types: 1            # latent types of unit
ensemble: null      # by the utility: weighted, better_half or best; or near_best, the paper's rule
errors: expected    # or bhhh, cluster, bootstrap, full_bootstrap, none
transition_error: null  # joint where the transitions are estimated; or two_step, ignore
replicates: null    # bootstrap samples: 200, or 20 for a network with types
derived: {}         # functions of the parameters, as in derived.ratio='wear / repair'
elasticities: []    # state variables, as in elasticities=[price]
cache_dir: outputs/cache  # first stages and duals; null keeps none
progress: true
shards: 1           # jobs that share the starts
shard: null         # run only this one of them, counting from 0
resume: null        # the folder of an interrupted run or sweep

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
    subdir: ${hydra.job.num}
  output_subdir: null  # run_config.yaml holds the settings
  job:
    chdir: false
