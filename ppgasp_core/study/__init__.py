"""Joins the parts: the study file, a plain function for each stage, and the Python interface."""
