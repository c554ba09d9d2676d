"""Equilibria, and where runs end."""
