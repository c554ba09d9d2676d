"""Ensembles, sensitivity and control."""
