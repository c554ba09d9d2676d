"""What a model is: flows, changes, pulses, groups and its next-generation matrix."""
