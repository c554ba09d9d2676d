"""Distributions, likelihood families, scales, draws, summaries and scores."""
