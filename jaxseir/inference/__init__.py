"""Likelihoods, fits, intervals, posteriors and forecasts."""
