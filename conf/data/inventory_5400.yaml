defaults:
  - inventory_540
  - _self_

scale: 10
