"""Filters: a model followed through its data, a row at a time."""
