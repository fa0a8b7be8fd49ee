"""What the page says of the hazard at one period and threshold: the map in a few numbers, and places in order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..results.hazard import Exposure, HazardSummary, Place, Site
from ..results.validation import MapScore
from .atlas import Sheet

_ZONES = (0.5, *(10.0**-power for power in range(1, 31)))
_MOST_ZONES = 3


@dataclass(frozen=True, eq=False)
class Located:
    """A site or a region."""

    name: str
    place: Place
    columns: list[int]
    """Where the maps' thresholds are among its own."""

    @property
    def is_site(self) -> bool:
        return isinstance(self.place, Site)

    @cached_property
    def chances(self) -> Any:
        """Years × thresholds."""
        return np.array(self.place.probability)[:, self.columns]


def located(hazard: HazardSummary) -> list[Located]:
    """From the highest chance in the first map, and where that is equal in all maps."""
    places = [
        Located(name, site, [site.thresholds.index(threshold) for threshold in hazard.thresholds])
        for name, site in hazard.sites.items()
    ]
    places += [Located(name, region, list(range(len(hazard.thresholds)))) for name, region in hazard.regions.items()]
    return sorted(places, key=lambda each: (-each.chances[0, 0], -each.chances.mean()))


def cases(result: Any, name: str, *index: int) -> list[Any]:
    """The best estimate and the low and high cases of a result's field; None for those that it lacks."""
    found = []
    for ending in ("", "_lower", "_upper"):
        values = getattr(result, name + ending) or None
        for at in index if values else ():
            values = values[at]  # type: ignore[index]
        found.append(values)
    return found


@dataclass(frozen=True)
class Findings:
    hazard: HazardSummary
    sheet: Sheet
    map_scores: list[MapScore]
    places: list[Located]

    def peak(self, period: int, threshold: int) -> tuple[float, str | None]:
        """The highest chance, and its place unless many share it."""
        chances = np.nan_to_num(self.sheet.values["probability"][period, threshold])
        cell = int(chances.argmax())
        layout, alone = self.sheet.layout, np.sum(chances > 0.999 * chances[cell]) == 1
        known = alone and (layout.areas is not None or not layout.facts.get("coarse") or "axes" in layout.facts)
        return float(chances[cell]), layout.name_of(cell) if known else None

    def zones(self, period: int, threshold: int) -> list[tuple[float, float]]:
        """A few round chances, and the share of the modelled area that has each or more."""
        chances, areas = self.sheet.values["probability"][period, threshold], self.sheet.layout.areas
        if areas is None or not (modelled := areas[np.isfinite(chances)].sum()):
            return []
        peak = np.fmax.reduce(chances)
        bounds = [bound for bound in _ZONES if bound <= peak][:_MOST_ZONES]
        return [(bound, float(areas[chances >= bound].sum() / modelled)) for bound in bounds]

    @cached_property
    def _chances(self) -> Any:
        return np.array([each.chances for each in self.places])

    def ranked(self, period: int, threshold: int, most: int) -> list[Located]:
        order = np.argsort(-self._chances[:, period, threshold], kind="stable")
        return [self.places[at] for at in order[:most]]

    @cached_property
    def _scores(self) -> dict[tuple[float, float], MapScore]:
        return {(entry.years, entry.threshold): entry for entry in self.map_scores}

    def score(self, period: int, threshold: int) -> MapScore | None:
        return self._scores.get((self.hazard.years[period], self.hazard.thresholds[threshold]))

    def sources(self, threshold: int) -> list[tuple[str, float]]:
        """With their shares of the whole map's exceedances, from the largest."""
        shares = [
            (name, each.hazard_share[threshold]) for name, each in self.hazard.sources.items() if each.hazard_share
        ]
        return sorted(shares, key=lambda entry: -entry[1])

    def rates(self, place: Place) -> list[list[float]]:
        """Results of earlier versions have only the chance in an event."""
        if place.annual_rate:
            return cases(place, "annual_rate")
        return [[self.hazard.rate * chance for chance in each or []] for each in cases(place, "event_probability")]

    @staticmethod
    def chances_above(quantiles: list[float]) -> list[float]:
        return [1 - quantile for quantile in quantiles]

    @staticmethod
    def counted(exposure: Exposure) -> str:
        return exposure.weight or "places"

    @staticmethod
    def most_exposed(exposure: Exposure, period: int, threshold: int) -> list[Any]:
        return sorted(exposure.most_exposed, key=lambda each: -each.weight * each.probability[period][threshold])
