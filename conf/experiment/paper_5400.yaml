# @package _global_
# At this size the paper runs optimizer=lbfgs and trust, and leaves MPEC out.
defaults:
  - paper_540
  - override /data: inventory_5400
  - override /optimizer: lbfgs
