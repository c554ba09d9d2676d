"""Cells as text, and the numbers, dates and names that they hold."""
