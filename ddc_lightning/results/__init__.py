"""An estimate, and what follows from it: counterfactuals, predictions and comparisons."""
