"""Intervals, profiles, bootstraps and posteriors."""
