"""Draws of the estimates, by the bootstrap and from the posterior."""
