"""Many members: batches, the program cache, devices and clusters."""
