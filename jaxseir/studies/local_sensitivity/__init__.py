"""Derivatives of a model's results by its values."""
