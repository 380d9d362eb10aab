name: ccp
iterate: false  # true gives nested pseudo-likelihood
rounds: 100
