"""Hazard maps of an emulator."""
