"""Inference, counterfactuals, tables, figures and the report."""
