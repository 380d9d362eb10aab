"""Atomic files, pickle-free archives and the cache."""
