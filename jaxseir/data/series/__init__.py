"""From a grid of cells to a series of counts."""
