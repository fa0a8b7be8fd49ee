"""The correlation between runs."""
