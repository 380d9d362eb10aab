defaults:
  - ufxp
  - _self_

name: iterated
rounds: null
directions: 200
continued: 21
