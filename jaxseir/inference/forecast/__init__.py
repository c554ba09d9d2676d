"""Forecasts from a fit, and their backtests."""
