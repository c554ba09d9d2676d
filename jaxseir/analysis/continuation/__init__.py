"""Equilibria as values vary."""
