"""How far a map is from the simulator's own, judged on runs that stand in for the events.

Each run takes the weight of the events nearest to it. The emulator's map of those runs is then compared with theirs.
"""

from dataclasses import dataclass

import numpy as np

from ..results.validation import MapErrors, MapScore, Reliability
from .distributions import Array
from .occurrence import Rate

SHARED_ERROR = 1 / 3
"""The correlation between the emulator's errors at events that have the same nearest run."""
_MAPPED, _ZONE = 0.01, 0.1
_RELIABILITY_EDGES = np.array([0.001, 0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])
_USUAL_EVENTS = 10


@dataclass(frozen=True)
class MapCheck:
    thresholds: tuple[float, ...]
    weights: Array
    """Of the runs that are scored."""
    shrink: float
    """The real map's error as a share of that on these runs, whose luck does not average out as the events' does."""
    rate: Rate
    years: tuple[float, ...]
    events: str

    @classmethod
    def of(
        cls,
        thresholds: tuple[float, ...],
        training: Array,
        heldout: Array | None,
        luck: float = 0.0,
        rate: Rate | None = None,
        years: tuple[float, ...] = (1.0,),
    ) -> "MapCheck":
        """From the events' shares of the training runs and of any held-out ones, and `Events.luck`."""
        shared = SHARED_ERROR * training @ training
        seen = training @ training if heldout is None else heldout @ heldout + shared
        events = "the events of [hazard]" if rate else f"{_USUAL_EVENTS} events a year, spread like the runs"
        shrink = min(1.0, float(np.sqrt((luck + shared) / seen)))
        return cls(
            thresholds, training if heldout is None else heldout, shrink, rate or Rate(_USUAL_EVENTS), years, events
        )

    def sums(self, ours: Array, true: Array, areas: Array) -> dict[str, Array]:
        """From thresholds × cells of event probabilities. They add up over tiles."""
        shape = len(self.years), len(self.thresholds)
        errors, bins = np.zeros((*shape, 2, 5)), np.zeros((*shape, 4, len(_RELIABILITY_EDGES) + 1))
        for period, at in np.ndindex(shape):
            some = (ours[at] > 0) | (true[at] > 0)
            our_event, true_event, area = ours[at, some], true[at, some], areas[some].astype(float)
            mapped = self.rate.chance(our_event, self.years[period])
            compared = (true_event > 0) | (mapped > _MAPPED)
            for kind, share in enumerate((self.shrink, 1.0)):
                truth = self.rate.chance(our_event + share * (true_event - our_event), self.years[period])
                gap, zone = (mapped - truth)[compared], truth >= _ZONE
                errors[period, at, kind] = (
                    area[compared].sum(),
                    np.abs(gap) @ area[compared],
                    gap @ area[compared],
                    area @ zone,
                    area @ (zone & (mapped < _ZONE)),
                )
            places = np.searchsorted(_RELIABILITY_EDGES, mapped)
            bins[period, at] = [
                np.bincount(places, each, bins.shape[-1]) for each in (area, area * our_event, area * true_event, None)
            ]
        return {"map_errors": errors, "map_bins": bins}

    def result(self, sums: dict[str, Array]) -> list[MapScore]:
        """An entry for each period and threshold."""
        found = []
        for period, at in np.ndindex(len(self.years), len(self.thresholds)):
            years, errors, bins = self.years[period], sums["map_errors"][period, at], sums["map_bins"][period, at]
            estimated, measured = map(_figures, errors)
            error, bias = estimated.error, estimated.bias
            area, *events, cells = bins[:, bins[0] > 0]
            # Averaged before the exponential, which would turn the runs' luck into a bias.
            mapped, true = (self.rate.chance(total / area, years) for total in events)
            if error is not None and self.shrink < 1 - 1e-9:
                bias = float(area @ (mapped - true) / errors[0, 0])
                error = max(error, abs(bias))
            reliability = [
                Reliability(cells=int(count), mapped=ours, simulated=theirs)
                for count, ours, theirs in zip(cells, mapped, true, strict=True)
            ]
            found.append(
                MapScore(
                    years=years,
                    threshold=self.thresholds[at],
                    error=error,
                    bias=bias,
                    missed=estimated.missed,
                    measured=measured,
                    reliability=reliability,
                )
            )
        return found


def _figures(sums: Array) -> MapErrors:
    cells, error, bias, zone, missed = sums.tolist()
    return MapErrors(
        error=error / cells if cells else None,
        bias=bias / cells if cells else None,
        missed=missed / zone if zone else None,
    )
