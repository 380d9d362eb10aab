defaults:
  - override /optimizer: interior_point

name: mpec
