"""Data, and the values that a model expects for them."""
