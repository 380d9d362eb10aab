starts: null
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
  _target_: ddc_lightning.InventoryDataModule
  scale: 1
  observations: 3000
  units: 30
  seed: 0
  ccp: smoothed
  kernel_error: true
  holdout: 0.0
model:
  form: linear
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
- data.observations=3000
- data.units=30
- model=linear
- cache_dir=null
- progress=false
