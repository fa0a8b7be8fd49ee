"""Ways to solve with the correlation matrix R, behind one interface."""
