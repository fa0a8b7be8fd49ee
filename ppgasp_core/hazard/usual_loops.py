"""Compiles the loops of a usual study, which has calibrated counting in 32 bits. Importing it starts the compiler."""

import numpy as np

from . import counting, histograms
from .exceedance import Exceedance

histograms.bin_tops(np.ones((0, 6)), np.ones(0), np.ones(0))


def compile_usual_loops(levels: bool) -> None:
    """Each is called on no cells."""
    pairs, classes, cells = np.ones((0, 0), "float32"), np.ones((0, 0), "uint32"), np.ones(0, "float32")
    events, lines, edges = np.arange(0), np.ones(0, "complex64"), Exceedance(pairs, 1.0).edges
    counting.classify(pairs, pairs, *(tuple(each.astype("float32")) for each in edges), classes)
    counting.look_up(pairs, pairs, classes, lines, cells, pairs)
    counting.add_chances(pairs, events, pairs, 0, np.ones((0, 0)))
    counting.raise_hits(pairs, events, classes.ravel(), classes.ravel(), pairs)
    if levels:
        axes, layers = np.ones((0, 0)), np.ones((0, 0, 0), "float32")
        histograms.find_spans(pairs, pairs, classes, lines, np.ones(0, bool), cells, cells)
        histograms.fit_axes(pairs, pairs, cells, cells, cells, 0.0, axes, layers)
        histograms.add_points(pairs, pairs, classes, layers, lines.reshape(0, 0), pairs, layers)
        histograms.upper_quantiles(layers, 0, axes, np.ones(0), 0.0, axes)
        histograms.sum_from_top(layers, 0, pairs)
        histograms.weights_above(pairs, axes, axes, axes)
