"""Finds the runs that a study names, and reads them."""
