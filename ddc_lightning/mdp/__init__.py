"""The decision process: problems, shocks, transitions, fixed points and simulation."""
