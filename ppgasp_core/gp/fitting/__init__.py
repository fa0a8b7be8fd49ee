"""From a sample of cells to a fitted model."""
