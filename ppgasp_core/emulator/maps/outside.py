"""The events that lie beyond the runs: how many there are, and what is said of them."""

from ...errors import InputError
from ...gp.arrays import Array
from ...hazard.settings import HazardSettings
from ...results.hazard import InputOutside, Outside
from ..tiles.workplace import Fitted


def measure_outside(chances: Array, fitted: Fitted, settings: HazardSettings) -> Outside:
    """From the probability for each input, and last for any. Refuses them if the settings say so."""
    covered = fitted.design_range
    inputs = {
        name: InputOutside(probability=chance, low=low, high=high)
        for name, chance, low, high in zip(fitted.inputs, chances, covered.low, covered.high, strict=False)
    }
    outside = Outside(policy=settings.outside, probability=chances[-1], inputs=inputs)
    if settings.outside == "refuse" and outside.probability > settings.outside_tolerance:
        raise InputError(
            f'hazard.outside is "refuse", and {_beyond(outside)}. Add runs there, truncate the distributions, '
            'raise outside_tolerance, or choose "clip" or "extrapolate".'
        )
    return outside


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _beyond(outside: Outside) -> str:
    parts = [
        f"{name} {_percent(entry.probability)} beyond {entry.low:.5g} to {entry.high:.5g}"
        for name, entry in outside.inputs.items()
        if entry.probability
    ]
    return f"{_percent(outside.probability)} of events lie outside the range of the runs ({'; '.join(parts)})"


def outside_warnings(outside: Outside) -> list[str]:
    if not outside.probability:
        return []
    fate = "were moved to its edge" if outside.policy == "clip" else "were extrapolated"
    if not outside.hazard_share:
        return [f"{_beyond(outside)}. They {fate}; outside_share is their part of the hazard."]
    return [
        f"{_beyond(outside)}. They {fate}, and drive up to {_percent(max(outside.hazard_share))} of the mapped hazard."
    ]
