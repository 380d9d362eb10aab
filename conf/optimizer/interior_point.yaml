defaults:
  - lm
  - _self_

name: interior_point
bound: 1000.0  # how far a network weight may move
