"""Each cell's mean function."""
