"""Optimizers that advance a batch of starts and report a status for each."""
