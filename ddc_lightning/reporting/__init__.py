"""Tables on disk, figures, the report, TensorBoard events and the run folder."""
