"""Runs the simulator for the rows of a design. Only `running.py` starts a process."""
