# @package _global_
defaults:
  - override /optimizer: interior_point

estimator:
  name: mpec
