starts: 4
seed: 0
beta: null
estimate_beta: false
types: 1
ensemble: null
errors: expected
replicates: null
cache_dir: null
progress: false
shards: 1
shard: null
data:
  _target_: ddc_lightning.data.table.module.TableDataModule
  path: FIXTURES/panel.csv
  unit: machine
  time: month
  period: null
  keep: null
  columns: null
  action:
    keep: repair == 0
    fix: repair == 1
  actions: null
  available: null
  states:
    wear: {}
    kind:
      rule: kind
  utility:
    price:
      actions:
      - fix
      times: -1
    cost:
      actions:
      - keep
      network:
      - kind
      - wear
      zero_at:
        wear: 0
  ccp: frequencies
  max_states: 100000
  holdout: 0.0
  read:
    encoding: null
    delimiter: null
    decimal: null
    date_format: null
    sheet: null
model:
  form: linear
  hidden:
  - 2
activation:
  name: softplus
shocks:
  name: gumbel
optimizer:
  name: lm
  max_iterations: 1000
  tolerance: 0.001
  time_limit: null
estimator:
  name: iterated
  moments: 400
  weights: information
  rounds: null
  directions: 200
  continued: 21
overrides:
- study='study.yaml'
- model=linear
- cache_dir=null
- progress=false
