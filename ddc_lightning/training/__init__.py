"""Training through Lightning, and the stages of each estimator."""
