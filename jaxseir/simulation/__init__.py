"""Trajectories, for users and for the other verbs."""
