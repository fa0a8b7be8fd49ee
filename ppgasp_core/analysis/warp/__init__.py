"""Uncertain terrain: elastic displacements and correlated errors of height."""
