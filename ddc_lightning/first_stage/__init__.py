"""What is estimated before the utility: choice probabilities, demand, transitions."""
