"""Fits in which the epidemic itself is random, by a particle filter."""
