"""What is left of a tile once its fields are written: a few numbers, which combine in any order."""

import base64
import io
from dataclasses import dataclass, field

import numpy as np

from ...gp.arrays import Array
from ...results.base import Json


@dataclass(frozen=True)
class Totals:
    sums: dict[str, Array] = field(default_factory=dict)
    maxima: dict[str, Array] = field(default_factory=dict)
    signatures: dict[str, Array] = field(default_factory=dict)
    """Of the fields that were stored."""

    def add(self, other: "Totals") -> None:
        for (kind, own), theirs in zip(vars(self).items(), vars(other).values(), strict=True):
            combine = np.maximum if kind == "maxima" else np.add
            own |= {name: combine(own[name], values) if name in own else values for name, values in theirs.items()}

    def to_text(self) -> str:
        buffer = io.BytesIO()
        arrays: Json = {f"{kind} {name}": values for kind, own in vars(self).items() for name, values in own.items()}
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
        return base64.b64encode(buffer.getvalue()).decode()

    @classmethod
    def from_text(cls, text: str) -> "Totals":
        totals = cls()
        with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as arrays:
            for key, values in arrays.items():
                kind, _, name = key.partition(" ")
                getattr(totals, kind)[name] = values
        return totals
