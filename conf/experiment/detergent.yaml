# @package _global_
# The paper's empirical application. Without data.path it runs on a simulated stand-in.
defaults:
  - override /data: detergent
  - override /model: monotone

estimator:
  moments: 300
