"""What prediction needs of the algebra."""

from typing import Any, Protocol

from ..arrays import Array

Matrix = Any
"""A dense array or a SciPy sparse array."""


class Solver(Protocol):
    freedom: int
    """n − q: the Student-t's degrees of freedom."""
    jitter: float

    @property
    def precision(self) -> Array:
        """Qᵢᵢ: one over each run's leave-one-out variance factor."""

    def weights(self, x_new: Array) -> tuple[Matrix, Array]:
        """W, such that the mean is W @ expand(y), and the noise-free variance factor c**."""

    def expand(self, y: Array) -> Array:
        """The runs in the form that the weights multiply."""

    def coefficients(self, y: Array) -> Array:
        """The trend's, by generalised least squares."""

    def sum_of_squares(self, y: Array) -> Array:
        """Sⱼ = yⱼᵀQyⱼ for each cell."""

    def residuals(self, y: Array) -> Array:
        """Each run less its prediction from the others, or from those that do not give it away."""

    def nearness(self, x_new: Array | None, share: float) -> Matrix:
        """Correlations with the runs at a share of the ranges. None: the runs with each other, not themselves."""
