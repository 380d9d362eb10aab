# @package _global_
# The settings of Oğuz and Bray. They also run optimizer=adam, lbfgs and trust.
defaults:
  - override /data: inventory_540
  - override /estimator: ufxp
  - override /optimizer: interior_point

data:
  ccp: paper
estimator:
  moments: 100
  weights: counts
model:
  ridge: 0.0
transition_error: ignore
starts: 100
ensemble: near_best
