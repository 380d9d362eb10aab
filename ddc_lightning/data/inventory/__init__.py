"""The paper's simulated store, with 540 or 5,400 states."""
