"""The events that lie beyond the runs: how many there are, and what is said of them."""

import numpy as np

from ...errors import InputError
from ...gp.arrays import Array
from ...gp.design_range import DesignRange
from ...hazard.settings import HazardSettings
from ...results.hazard import InputOutside, Outside

NOTABLE = 0.01
"""The share of far events that is worth a warning even if they are the small ones."""


def measure_outside(chances: Array, covered: DesignRange, names: list[str], settings: HazardSettings) -> Outside:
    """From the probability for each input, in the gaps, and in all. Refuses them if the settings say so."""
    inputs = {
        name: InputOutside(probability=chance, low=low, high=high)
        for name, chance, low, high in zip(names, chances, covered.low, covered.high, strict=False)
    }
    outside = Outside(policy=settings.outside, probability=chances[-1], in_gaps=chances[-2], inputs=inputs)
    if settings.outside == "refuse" and outside.probability > settings.outside_tolerance:
        raise InputError(
            f'hazard.outside is "refuse", and {beyond_text(outside)}. Add runs there, truncate the distributions, '
            'raise outside_tolerance, or choose "clip" or "extrapolate".'
        )
    return outside


def joined_outside(sources: list[Outside], shares: list[float]) -> Outside:
    """Of all sources, whose inputs may differ."""
    if len(sources) == 1:
        return sources[0]
    sums = {
        key: np.dot(shares, [getattr(each, key) for each in sources]) for key in ("probability", "in_gaps", "doubted")
    }
    return Outside(policy=sources[0].policy, inputs={}, **sums)


def outside_columns(covered: DesignRange, x: Array) -> Array:
    """Events × the probabilities that `measure_outside` takes."""
    outside = covered.outside(x)
    return np.column_stack([outside, outside.any(axis=1)])


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def beyond_text(outside: Outside) -> str:
    parts = [
        f"{name} {_percent(entry.probability)} beyond {entry.low:.5g} to {entry.high:.5g}"
        for name, entry in outside.inputs.items()
        if entry.probability
    ]
    parts += [f"{_percent(outside.in_gaps)} in empty parts of the design, far from any run"] * bool(outside.in_gaps)
    return f"{_percent(outside.probability)} of events lie outside the range of the runs ({'; '.join(parts)})"


def outside_warning(outside: Outside, ceiling: float | None) -> str:
    """`ceiling` is the multiple of the runs' largest range at which the levels are cut."""
    text = (
        f"{beyond_text(outside)}. They {'were moved to its edge' if outside.policy == 'clip' else 'were extrapolated'}"
    )
    if outside.hazard_share:
        text += f", and drive up to {_percent(max(outside.hazard_share))} of the mapped hazard."
    else:
        text += "; outside_share is their part of the hazard."
    if outside.doubted:
        text += (
            f" The map may be too low: the high case takes {_percent(outside.doubted)} of events to exceed everywhere."
        )
    if ceiling:
        text += f" Levels are cut at {ceiling:.2g} times the runs' largest range."
    return f"{text} Add runs there, or check the distributions and their units."
