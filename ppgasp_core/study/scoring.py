"""Scores a tile against held-out runs or by leave-one-out: shared by the stage and by `Emulator.validate`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..gp.arrays import Array, blocks
from ..gp.diagnostics import Scorer, Sums, Yardstick
from ..gp.model import Cells

_EXAMPLE_SIZES = (0.5, 0.8, 0.97)


def yardstick_for(
    summary: dict[str, Any],
    span: tuple[float, float],
    level: float,
    wet: float | None,
    thresholds: list[float] | None,
) -> Yardstick:
    """Without thresholds, outlines are compared at the edge of the wet area, if there is one."""
    typical = summary["typical_wet_value"]
    fallback = [wet or 0.1 * typical] if wet or typical else []
    return Yardstick(level, wet or 0.0, tuple(thresholds or fallback), *span, typical)


def example_rows(totals: Array) -> list[int]:
    """A middling, a large and a very large run: chosen by size, not by how well they are predicted."""
    order = np.argsort(totals, kind="stable")
    order = order[totals[order] != 0] if np.any(totals) else order
    return list(dict.fromkeys(int(order[int(share * len(order))]) for share in _EXAMPLE_SIZES))


def score_cells(
    cells: Cells, x: Array | None, truth: Callable[[slice], Array], yardstick: Yardstick, examples: list[int]
) -> tuple[Sums, dict[str, Array]]:
    """The tile's sums and its part of validation.zarr. With x None, each training run is left out in turn."""
    runs = len(cells.latent if x is None else x)
    scorer = Scorer(cells, runs, yardstick)
    true, predicted = (np.empty((len(examples), len(cells.fixed))) for _ in range(2))
    for rows in blocks(runs, runs if x is None else cells.model.rows_at_once(len(cells.fixed))):
        values = truth(rows)
        mean, scale = cells.left_out() if x is None else cells.latent_at(x[rows])
        scorer.add(rows.start, values, mean, scale)
        for place, row in enumerate(examples):
            if rows.start <= row < rows.stop:
                own = slice(row - rows.start, row - rows.start + 1)
                cells.summarise(mean[own], scale[own], yardstick.level, {"median": predicted[place : place + 1]})
                true[place] = values[own] + 0 * cells.fixed
    return scorer.totals(), scorer.maps() | {"example_true": true, "example_predicted": predicted}
