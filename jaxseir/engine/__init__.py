"""The step; one member's solve; blocks, threads and devices."""
