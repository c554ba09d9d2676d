"""R0, equilibria, stability, continuation and periodic thresholds, for any model."""
