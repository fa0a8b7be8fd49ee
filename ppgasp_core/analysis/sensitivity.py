"""Sobol indices of the emulator's latent mean, for inputs that are independent and uniform over a box.

The mean is W(x)·y, so each partial variance is yᵀMy, with a matrix M that all cells share.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..gp.arrays import Array, blocks
from ..gp.prediction.model import Cells, Model
from ..gp.settings import MOST_DENSE_RUNS
from ..results.analyses import SobolIndices
from .box import Box, sobol_points

_BLOCK = 1024


@dataclass(frozen=True)
class VarianceForms:
    forms: Array
    """M of the whole variance, then of each input's first-order part, then of each one's total part."""

    @classmethod
    def estimate(cls, model: Model, box: Box, samples: int, seed: int) -> "VarianceForms":
        """Saltelli's estimator for the first-order parts and Jansen's for the totals."""

        def weights(unit: Array) -> Array:
            found = model.mean_weights(box.scaled(unit))
            return found.toarray() if sparse.issparse(found) else found

        inputs = len(box.names)
        a, b = np.hsplit(sobol_points(samples, 2 * inputs, [seed, 13]), 2)
        size = weights(a[:1]).shape[1]
        if not model.shares_weights or size > MOST_DENSE_RUNS:
            raise InputError(
                f"sensitivity: this needs shared ranges and at most {MOST_DENSE_RUNS:,} runs. Fit "
                "the usual emulator, or fit it to fewer runs."
            )
        centre = np.mean([weights(a[rows]).mean(axis=0) for rows in blocks(min(samples, 2 * _BLOCK), _BLOCK)], axis=0)
        forms, total = np.zeros((1 + 2 * inputs, size, size)), np.zeros(size)
        for rows in blocks(samples, _BLOCK):
            at_a, at_b = weights(a[rows]) - centre, weights(b[rows]) - centre
            forms[0] += (at_a.T @ at_a + at_b.T @ at_b) / 2
            total += (at_a + at_b).sum(axis=0) / 2
            for column in range(inputs):
                change = weights(np.where(np.arange(inputs) == column, b[rows], a[rows])) - centre - at_a
                forms[1 + column] += at_b.T @ change
                forms[1 + inputs + column] += change.T @ change / 2
        forms[0] -= np.outer(total, total) / samples
        return cls(forms / samples)

    def of(self, cells: Cells, areas: Array) -> tuple[dict[str, Array], Array]:
        """The maps, with NaN for the indices of cells that do not vary, and the variances summed over their areas."""
        parts = np.tile(0 * np.abs(cells.fixed), (len(self.forms), 1))
        parts[:, cells.varying] = [np.einsum("ij,ij->j", cells.basis, form @ cells.basis) for form in self.forms]
        with np.errstate(invalid="ignore", divide="ignore"):
            first, total = np.split(np.clip(parts[1:] / parts[0], 0, 1), 2)
        return {"variance": np.maximum(parts[0], 0), "first_order": first, "total": total}, np.nansum(
            parts * areas, axis=1
        )


def overall(sums: Array, box: Box) -> dict[str, SobolIndices]:
    """Each input's indices, averaged over the cells with their variances as weights."""
    first, total = np.split(np.clip(sums[1:] / max(sums[0], 1e-300), 0, 1), 2)
    columns = zip(box.names, first.tolist(), total.tolist(), box.low.tolist(), box.high.tolist(), strict=True)
    return {
        name: SobolIndices(first_order=one, total=every, low=low, high=high) for name, one, every, low, high in columns
    }
