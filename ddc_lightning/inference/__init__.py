"""Covariances, bands, identification and diagnostics."""
