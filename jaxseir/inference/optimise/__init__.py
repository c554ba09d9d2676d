"""The search for the best point."""
