"""Words for hazard settings that are probably not what was meant."""

from collections.abc import Iterable


def unreached(thresholds: Iterable[float], largest: float | None, units: str | None) -> list[str]:
    """A warning if thresholds lie above the runs' largest value, which is None where it is not known."""
    above = [f"{value:g}" for value in sorted(thresholds) if largest is not None and value > largest]
    if not above:
        return []
    named = " or ".join(filter(None, [", ".join(above[:-1]), above[-1]]))
    value = f"{largest:.4g} {units or ''}".strip()
    return [f"hazard.thresholds: no run reaches {named}; the largest value is {value}. Check the units."]
