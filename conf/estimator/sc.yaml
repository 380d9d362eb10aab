defaults:
  - ccp
  - _self_

name: sc
