"""The parameter space of a fit, and its log density."""
