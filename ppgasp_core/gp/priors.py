"""Priors on the ranges and the nugget."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .correlation import Parameters


@dataclass(frozen=True)
class JointlyRobust:
    """log π = a log t − b t with t = Σ Cₗ/rangeₗ + nugget. The mode is taken with no Jacobian."""

    scales: Array
    a: float
    b: float

    @classmethod
    def for_design(cls, spans: Array, runs: int, cells: int) -> "JointlyRobust":
        """The constants of the RobustGaSP package, from which its published results come."""
        a, inputs = 0.2, len(spans)
        return cls(spans / runs ** (1 / inputs), a, (a + inputs) / (runs * cells) ** (1 / inputs))

    def __call__(self, parameters: Parameters) -> tuple[float, Array]:
        terms = np.append(self.scales / parameters.ranges, parameters.nugget)
        total = terms.sum()
        return float(self.a * np.log(total) - self.b * total), (self.a / total - self.b) * terms
