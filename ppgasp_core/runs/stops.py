"""Finds runs that stopped early, which a reduction over time would otherwise hide."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..errors import listing
from ..formats.field import Field
from ..formats.times import step_times
from ..geometry import Tiling
from .facts import RunFacts, Steps

_AT_ONCE = 1 << 20


def steps_of(run: Field, dim: str) -> Steps:
    count, times = run.geometry.sizes[dim], step_times(run.geometry, dim)
    times = np.empty(0) if times is None else times[np.isfinite(times)]
    last = run.select(dim, count - 1)
    tiling = Tiling.with_cells(last.geometry.shape, _AT_ONCE)
    windows = map(tiling.window, range(len(tiling))) if last.geometry.dims else [()]
    blank = all(np.isnan(last.read(window)).all() for window in windows)
    start, end = (float(times[0]), float(times[-1])) if len(times) else (None, None)
    return Steps(count, start, end, blank)


def stop_warnings(facts: Mapping[str, RunFacts], trusted: Iterable[RunFacts], place: str) -> list[str]:
    """Held-out runs are compared with the `trusted` training runs too."""
    runs = {run: found.steps for run, found in facts.items() if found.steps}
    if not runs:
        return []
    everyone = [*runs.values(), *(found.steps for found in trusted if found.steps)]
    timed, single = all(steps.end is not None for steps in everyone), all(steps.count == 1 for steps in everyone)

    def length(steps: Steps) -> float:
        # Storms have their own dates, so the time that a run covers counts, and not when it ends.
        return (steps.end or 0) - (0 if single else steps.start or 0) if timed else steps.count

    usual = sorted(everyone, key=length)[3 * len(everyone) // 4]
    # Adaptive steps end a little apart.
    least = length(usual) * (1 - min(0.5 / usual.count, 0.01))
    short = [
        f"run {run} ({steps.count} steps" + f", {length(steps) / length(usual):.0%} of the time" * timed + ")"
        for run, steps in runs.items()
        if 0 <= length(steps) < least
    ]
    blank = [run for run, steps in runs.items() if steps.blank and not facts[run].dry]
    cure = "A peak may be missing: run them again or delete their rows, unless that is meant."
    return [
        *[f"{place}: {listing(short, 30)} stopped early; the others have {usual.count} steps. {cure}"] * bool(short),
        *[f"{place}: runs {listing(blank, 30)} have no data at the last step, and may have stopped early. {cure}"]
        * (bool(blank) and not all(steps.blank for steps in everyone)),
    ]
