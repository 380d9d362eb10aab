defaults:
  - ufxp
  - _self_

name: oufxp
