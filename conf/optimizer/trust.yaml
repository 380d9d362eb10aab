defaults:
  - lm
  - _self_

name: trust
