"""The two-echelon supply chain of the paper's empirical application."""
