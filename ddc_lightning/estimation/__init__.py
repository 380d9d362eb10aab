"""`estimate`, its options, and the pipeline from data to a result."""
