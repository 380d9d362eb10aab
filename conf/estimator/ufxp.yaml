name: ufxp
moments: 400
weights: information  # or counts, normal
