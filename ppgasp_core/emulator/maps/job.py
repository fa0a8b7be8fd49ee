"""What the workers hold while they count: what is asked, and each emulator's runs and standard."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analysis.scores import Sums
from ...gp.arrays import Array, varies
from ...gp.prediction.model import Model
from ...results.base import Json
from ...results.validation import Scores
from ..scoring import Standard, score_cells
from ..tiles.workplace import Runs
from .counting import Count


@dataclass(frozen=True)
class Job:
    """The models travel beside it, in the same order."""

    count: Count
    standards: list[Standard]
    saved_runs: list[Runs | None]
    """None for the study's own emulator, whose runs come with each tile."""

    def runs(self, own: Runs) -> list[Runs]:
        return [own if each is None else each for each in self.saved_runs]

    def left_out(self, models: Sequence[Model], runs: Sequence[Array], areas: Array) -> Sums:
        """The scores' sums for some cells, each under its emulator's number and its name."""
        found: Sums = {}
        for at, (model, y, standard) in enumerate(zip(models, runs, self.standards, strict=True)):
            if (varying := varies(model.transform.dry.snapped(y))).any():
                sums = left_out_sums(model, y[:, varying], areas[varying], standard)
                found |= {f"{at} {name}": values for name, values in sums.items()}
        return found

    def place_scores(self, sums: Sums) -> Json:
        """From `left_out`: those of the emulator that explains least."""
        found = []
        for at, standard in enumerate(self.standards):
            if own := {key.partition(" ")[2]: values for key, values in sums.items() if key.startswith(f"{at} ")}:
                found.append(left_out_scores(own, standard).model_dump(include={"variance_explained", "coverage"}))
        return min(found, key=lambda each: np.nan_to_num(each["variance_explained"] or 0), default={})


def left_out_sums(model: Model, y: Array, areas: Array, standard: Standard) -> Sums:
    return score_cells(model.cells(y), areas, None, y.__getitem__, standard, [])[0]


def left_out_scores(sums: Sums, standard: Standard) -> Scores:
    return standard.result(sums, [""] * len(standard.check.weights), False)
