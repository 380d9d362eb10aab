defaults:
  - lm
  - _self_

name: adam
max_iterations: 20000
learning_rate: 0.03
