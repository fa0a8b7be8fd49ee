"""The runs to start from."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..analysis.box import Box, maximin_hypercube, sobol_points
from ..analysis.settings import DesignSettings
from ..errors import InputError
from ..gp.arrays import Array
from ..gp.settings import InputSettings
from ..hazard.design import hazard_design
from ..progress import Progress
from ..runs.design import inputs_frame
from .events import Events
from .maps.outside import NOTABLE

RUNS_TO_AN_INPUT = 20
_SPARE, _FOR_RANGES = 8, 1024


def design_table(
    inputs: dict[str, InputSettings], settings: DesignSettings, seed: int, id_column: str, events: Events | None = None
) -> pd.DataFrame:
    """`events` are needed for the method "hazard"."""
    if not inputs:
        raise InputError(
            "inputs: a design needs the inputs and their ranges. List them as name = { low = …, high = … }."
        )
    runs = settings.runs or RUNS_TO_AN_INPUT * len(inputs)
    if settings.method == "hazard":
        if events is None:
            raise InputError('design.method: "hazard" needs a [hazard] of this emulator, with no calibrated input.')
        x = _for_events(inputs, events, runs, seed)
        for warning in _cut_off(inputs, events):
            Progress().warn(warning)
    else:
        box, sobol = Box.of(inputs), settings.method == "sobol"
        x = box.scaled(
            sobol_points(runs, len(inputs), [seed, 12]) if sobol else maximin_hypercube(runs, box.wraps, seed)
        )
    table = inputs_frame(inputs, x)
    table.insert(0, id_column, np.arange(len(x)))
    return table


def with_ranges(inputs: dict[str, InputSettings], events: Events) -> dict[str, InputSettings]:
    """Those that have no range get that of the events that matter."""
    x, found = _for_events(inputs, events, _FOR_RANGES, 0), dict(inputs)
    for (name, entry), values in zip(inputs.items(), x.T, strict=True):
        if entry.dimension().is_line:
            own = {"low": float(values.min()), "high": float(values.max())}
            found[name] = entry.model_copy(update={key: own[key] for key in own if getattr(entry, key) is None})
    return found


def _for_events(inputs: dict[str, InputSettings], events: Events, runs: int, seed: int) -> Array:
    """The sources take turns, whatever their rates: a rare one is studied because it is large."""
    periodic, count, parts = {name for name, entry in inputs.items() if entry.period}, _SPARE * runs, []
    for number, source in enumerate(events.sources):
        uniform = sobol_points(count, source.sampler.dimensions + len(inputs), [seed, 12, number]) + 2.0**-31
        own = uniform[:, : source.sampler.dimensions]
        x = hazard_design(source.sampler, own, runs // len(events.sources), source.rarest, periodic)
        parts.append(np.hstack([x, uniform[:, -len(inputs) :]]))
    x, spare = np.hsplit(np.stack(parts, axis=1).reshape(-1, 2 * len(inputs)), 2)
    for column, (name, entry) in enumerate(inputs.items()):
        if not np.ptp(x[:, column]):
            # No emulator can be fitted along an input that never changes.
            x[:, column] = _spread(name, entry, spare[:, column])
        elif entry.dimension().is_line:
            x[:, column] = np.clip(x[:, column], entry.low, entry.high)
    # Rows of a table come up more than once.
    return x[np.sort(np.unique(x, axis=0, return_index=True)[1])[:runs]]


def _cut_off(inputs: dict[str, InputSettings], events: Events) -> Iterator[str]:
    """Said now, as the hazard stage can say it only once the runs are spent."""
    some = events.some()
    for (name, entry), values in zip(inputs.items(), some.x.T, strict=True):
        beyond = some.weights @ (values != np.clip(values, entry.low, entry.high)) if entry.dimension().is_line else 0
        if beyond > min(NOTABLE, *(source.rarest for source in events.sources)):
            yield (
                f"inputs.{name}: {100 * beyond:.2g}% of the events lie beyond its low and high, where no run will be "
                "made. Widen or remove that range, or cut the distribution."
            )


def _spread(name: str, entry: InputSettings, uniform: Array) -> Array:
    try:
        return Box.of({name: entry}).scaled(uniform[:, None])[:, 0]
    except InputError:
        raise InputError(
            f"inputs.{name}: [hazard] gives it one value, and it has no range. Give it low and high to try others, "
            "or give the simulator that value and remove the input."
        ) from None
