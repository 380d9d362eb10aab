"""A user's own panel and model, described by a study file."""
