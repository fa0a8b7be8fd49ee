"""Sizes that bound the hazard stage's memory. Apart from the loops, so that reading them compiles nothing."""

BINS = 512
"""Of each cell's histogram, from which the levels are read."""
CELLS_AT_ONCE = 8192
STRIP = 128
"""So many cells are binned side by side, and a patch holds whole strips."""
KEPT_EVENT_BYTES = 1 << 27
STEPS = 128
"""Of each row of the table of exceedance chances."""
PHASES = 16
"""Of the points that stand for an event's distribution in a histogram."""
HITS_AT_ONCE = 1 << 23
"""Of places × thresholds × a block's events."""
OUTCOMES = 8
"""Of each event, from the emulator's error, over which the amount that it exposes is spread."""
