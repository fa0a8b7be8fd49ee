"""Test-run scores of the default model and of the textbook one (log1p for flows, Student-t intervals)."""

import warnings
from typing import Any

from common import Split, arguments, boucholeurs, colima, diamond, print_row, sicopolis

import ppgasp_core as pp


def row(split: Split, label: str, wet: float | None, **settings: Any) -> None:
    emulator = pp.fit(split.x, split.y, **settings)
    scores = emulator.validate(split.x_test, split.y_test, wet=wet).scores
    coverage_wet = scores["coverage_wet"] if wet else None
    print_row(
        split.name,
        label,
        emulator.transform,
        scores["rmse"],
        scores["coverage"],
        coverage_wet,
        scores["interval_score"],
    )


if __name__ == "__main__":
    data = arguments(__doc__).parse_args().data
    warnings.simplefilter("ignore", pp.StudyWarning)
    print_row("Data", "Model", "Transform", "RMSE", "Coverage", "Coverage, wet", "Interval score", header=True)
    for split in (*(colima(data, runs) for runs in (50, 200, 512)), boucholeurs(data)):
        row(split, "default", 0.1, **split.settings)
        row(
            split,
            "textbook",
            0.1,
            trend=split.settings.get("trend", "constant"),
            transform="log1p",
            intervals="student",
        )
    for split in (diamond(data), sicopolis(data)):
        row(split, "default", None)
        row(split, "textbook", None, transform="none", intervals="student")
