"""Objectives: the moment estimators and the likelihood ones."""
