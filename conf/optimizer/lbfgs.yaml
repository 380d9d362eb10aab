defaults:
  - lm
  - _self_

name: lbfgs
max_iterations: 5000
