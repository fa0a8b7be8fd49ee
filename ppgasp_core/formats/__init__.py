"""Readers of simulator output and tables, and writers of maps. Knows no statistics."""
