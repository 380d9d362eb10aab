# @package _global_
# Rust (1987), Table IX. Add model=balanced for a neural maintenance cost.
defaults:
  - override /data: rust_bus
  - override /model: linear

errors: bhhh
transition_error: ignore
