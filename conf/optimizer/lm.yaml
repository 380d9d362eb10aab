name: lm
max_iterations: 1000
tolerance: 1.0e-3
time_limit: null  # seconds for each start
