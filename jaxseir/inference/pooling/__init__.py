"""Many data sets fitted together, with values that are shared or partly pooled."""
