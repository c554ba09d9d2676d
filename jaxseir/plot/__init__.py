"""Figures of results. Each result's `plot()` calls one of these."""
