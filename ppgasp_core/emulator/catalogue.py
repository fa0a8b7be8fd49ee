"""Which of a catalogue's events are of the kind that the distributions describe."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, listing, nearest
from ..formats.table import Table
from ..hazard import distributions
from ..hazard.distributions import Array, Distribution
from ..hazard.sampling import Part
from ..hazard.settings import CatalogueSettings

_MANY_BELOW = 0.25


@dataclass(frozen=True)
class Catalogue:
    settings: CatalogueSettings
    table: Table
    warn: Callable[[str], None]

    @property
    def _volumes(self) -> Array:
        return np.log10(positive(self.table, self.settings.volume_column))

    def volumes_from(self, low: float) -> Array:
        """As log10, like `low`."""
        volumes = self._volumes
        if (volumes > low).sum() < 2:
            raise InputError(
                f"{self.settings.file}: fewer than 2 events have a volume above 10^{low:g}. "
                "Give volumes, not their logarithms, in the units of the input."
            )
        return volumes[volumes >= low]

    def count(self, parts: list[Part]) -> int:
        name, names = self.settings.input, [name for part in parts for name in part.names]
        if name is not None and name not in names:
            raise InputError(f"hazard.catalogue.input: {name!r} is not an input. {nearest(name, names)}")
        own = {part.names[0]: part.distribution for part in parts if name in (None, part.names[0])}
        lows = {key: each.low for key, each in own.items() if isinstance(each, distributions.Log10Pareto)}
        if not lows and (name or self.table.find(self.settings.volume_column) is not None):
            lows = self._lowest_values(own) | self._lowest_rows(parts)
        if len(lows) > 1:
            raise InputError(
                f"hazard.rate: {listing(lows)} could each be the volume, so it is unclear which events count. "
                "Name it in hazard.catalogue.input."
            )
        return len(self.volumes_from(*lows.values()) if lows else self.table.rows)

    def _lowest_values(self, laws: dict[str, Distribution]) -> dict[str, float]:
        """Of the distributions that look like the volume's; by their names, if those tell."""
        volumes, settings = self._volumes, self.settings
        lows = {key: low for key, each in laws.items() if (low := _lowest_volume(each, volumes)) is not None}
        named = [key for key in lows if settings.input or "vol" in key.lower() or key == settings.volume_column]
        guessed = [] if named else [key for key in lows if lows[key] > volumes.min()]
        for key in guessed:
            self.warn(
                f"hazard.catalogue: {key} was taken for the volume, so the {np.sum(volumes < lows[key])} events below "
                f'its lowest value do not count. Set input = "{key}" if that is right, or else name the input that is.'
            )
        return {key: lows[key] for key in named + guessed}

    def _lowest_rows(self, parts: list[Part]) -> dict[str, float]:
        """The least of a few samples may lie far above their law's lowest value, so it counts only on request."""
        found, volumes, named = {}, self._volumes, self.settings.input
        for part in parts:
            if type(part.distribution) is not distributions.Rows:
                continue
            for name, values in zip(part.names, part.distribution.values.T, strict=True):
                low = _as_log_volume(values.min(), float(np.median(values)), volumes)
                if low is not None and name == named:
                    found[name] = low
                elif low is not None and named is None and np.mean(volumes < low) > _MANY_BELOW:
                    self.warn(
                        f"hazard.catalogue: {np.sum(volumes < low)} of its {len(volumes)} events lie below every "
                        f'{name} of its table, and count all the same. If that is the volume, set input = "{name}".'
                    )
        return found


def _lowest_volume(distribution: Distribution, volumes: Array) -> float | None:
    if not isinstance(distribution, distributions.ByQuantile):
        return None
    return _as_log_volume(distribution.lowest, distribution.draw(np.array([[0.5]]), None, False).values[0, 0], volumes)


def _as_log_volume(low: float, middle: float, volumes: Array) -> float | None:
    """None unless the input's middle value looks like one of these log10 volumes, or like ten to that power."""
    if volumes.min() - 1 <= middle <= volumes.max() + 1:
        return low
    in_range = middle > 0 and volumes.min() - 1 <= np.log10(middle) <= volumes.max() + 1
    return (float(np.log10(low)) if low > 0 else -np.inf) if in_range else None


def positive(table: Table, column: str) -> Array:
    values = table.numbers([column])[:, 0]
    if (values <= 0).any():
        raise InputError(
            f"{table.path}: {column} on line {table.lines[int(np.argmax(values <= 0))]} is not above zero. Correct it."
        )
    return values
