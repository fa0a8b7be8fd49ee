"""An unstructured mesh, on whose nodes or faces a field's cells lie."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .errors import InputError


@dataclass(frozen=True, eq=False)
class Mesh:
    dim: str
    """The field's dimension that counts the nodes or the faces."""
    on: Literal["node", "face"]
    x: Any
    y: Any
    """Of the nodes."""
    faces: Any
    """Faces × corners in order round the face: nodes counted from 0, and then -1 where a face has fewer."""

    @classmethod
    def of(cls, dim: str, on: Literal["node", "face"], x: Any, y: Any, faces: Any) -> "Mesh":
        """Any negative corner is padding. A face with under three corners has no area, and is not drawn."""
        faces = np.asarray(faces)
        if faces.ndim != 2 or faces.shape[1] < 3 or not len(faces) or faces.max() >= len(x) or len(x) != len(y):
            raise InputError(f"its mesh's faces do not fit its {len(x):,} nodes. Copy or run it again")
        return cls(dim, on, np.asarray(x, float), np.asarray(y, float), np.maximum(faces, -1).astype("int32"))

    def centres(self) -> tuple[Any, Any]:
        """East and north of each cell: the node, or the mean of the face's corners."""
        if self.on == "node":
            return self.x, self.y
        counts = np.sum(self.faces >= 0, axis=1)
        with np.errstate(invalid="ignore"):
            x, y = (sum(np.where(at >= 0, nodes[at], 0) for at in self.faces.T) / counts for nodes in (self.x, self.y))
        return x, y
