"""Utilities: linear terms, networks and shape restrictions."""
