"""The sites' curves, the regions' chances and the exposure, as hazard.json has them."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ...cluster.pool import Handle
from ...errors import InputError
from ...gp.arrays import Array
from ...gp.prediction.model import Model
from ...hazard.breakdown import InputClasses
from ...hazard.probabilities import share_of
from ...results.base import Json
from ...results.hazard import Breakdown, ExposedPlace, Exposure, ExposureCurve, InputShares, RegionChances, Site
from ...store.layout import STORES
from ...surface.cover import Cover
from ..places.finding import Places, masked_site
from ..places.layer import Layer
from ..tiles.workplace import Runs, Workplace
from .counting import hazard_maps
from .job import Job
from .layers import Counted, Wanted, count_layer, tally_hits
from .mistakes import check_modelled

_CURVE_POINTS, _MOST_EXPOSED, _MOST_BROKEN_DOWN = 60, 20, 1000
_CHANCES = ("probability", "probability_lower", "probability_upper")
_TABLED = (*_CHANCES, *(f"event_{name}" for name in _CHANCES), "annual_rate", "source_share")


@dataclass(frozen=True)
class ExposureTable:
    layer: Layer
    places: xr.Dataset
    """The maps, and `modelled_share`, along `place`."""
    breakdowns: list[Breakdown | None]
    """Empty for a large layer."""


@dataclass(frozen=True)
class AtPlaces:
    place: Workplace
    job: Job
    held: Handle
    """The job, on the workers."""
    models: list[Handle]
    classes: dict[str, list[InputClasses]]
    """By source."""

    def _count(self, step: str, layer: Layer, wanted: Wanted) -> Counted:
        return count_layer(self.place, step, layer, wanted, self.job, self.held, self.models)

    def sites(self, places: Places) -> dict[str, Site]:
        found = self.place.pool.map(site_curve, places.sites.items(), self.place.runs, self.held, *self.models)
        curves, names = {name: site for (name, _), site in found}, list(places.sites)
        cells = np.array([np.ravel_multi_index(at, self.place.runs.tiling.shape) for at in places.sites.values()], int)
        cover = Cover(len(cells), np.arange(len(cells)), cells, cells + 1)
        layer = Layer(cover, np.ones(len(cells)), None, names, np.empty((0, 2)), np.ones(len(cells)), 0.0, [])
        counted = self._count("sites", layer, Wanted())
        return {
            name: curves[name].model_copy(update={"breakdown": self._breakdown_at(counted, at)})
            for at, name in enumerate(names)
        }

    def regions(self, layer: Layer) -> dict[str, RegionChances]:
        counted = self._count("regions", layer, Wanted(scores=True))
        shares = modelled_shares(layer, *counted.extent[1:])
        check_modelled(layer.names or [], shares)
        return {
            name: RegionChances(
                cells=int(counted.extent[0, at]),
                modelled_share=shares[at],
                breakdown=self._breakdown_at(counted, at),
                **_listed({key: each for key, each in counted.each.items() if key != "classes"}, at)
                | counted.scores[at],
            )
            for at, name in enumerate(layer.names or [])
        }

    def exposure(self, number: int, name: str, layer: Layer) -> tuple[Exposure, ExposureTable | None]:
        named = layer.names is not None
        wanted = Wanted(named, named and layer.cover.places <= _MOST_BROKEN_DOWN, amounts=True)
        counted = self._count(f"exposure {number + 1}", layer, wanted)
        sums, unmodelled = counted.totals.sums, counted.extent[0] == 0
        if unmodelled.all():
            raise InputError(
                f"hazard.exposure.{name}: none of it lies on a modelled cell. Check its place and the mask."
            )
        event = sums["event_probability"]
        parts = {"source_share": share_of(sums["source_share"], event)} if "source_share" in sums else {}
        whole = bool((layer.weights == layer.weights.round()).all())
        exposure = Exposure(
            weight=layer.weight_name,
            places=layer.cover.places,
            total=layer.weights.sum() + layer.off_map,
            unmodelled_places=unmodelled.sum(),
            unmodelled=layer.weights[unmodelled].sum() + layer.off_map,
            curves=self.place.call(exposure_curves, sums["amounts"], whole, self.held),
            most_exposed=self._most_exposed(layer, counted),
            breakdown=self._breakdown(sums | parts),
            **{key.replace("probability", "expected"): sums[key].tolist() for key in _CHANCES if key in sums},
        )
        return exposure, None if layer.names is None else self._table(layer, counted)

    def _most_exposed(self, layer: Layer, counted: Counted) -> list[ExposedPlace]:
        if layer.names is None:
            return []
        each = counted.each
        stakes = np.nan_to_num(layer.weights * each["event_probability"].sum(axis=0))
        return [
            ExposedPlace(
                name=layer.names[at],
                weight=layer.weights[at],
                position=layer.positions[at].tolist(),
                breakdown=self._breakdown_at(counted, at),
                **_listed({key: each[key] for key in _CHANCES if key in each}, at),
            )
            for at in np.argsort(-stakes, kind="stable")[: min(_MOST_EXPOSED, np.count_nonzero(stakes))]
        ]

    def _table(self, layer: Layer, counted: Counted) -> ExposureTable:
        count, declared = self.job.count, STORES["hazard"]
        coords = {"years": list(count.question.years), "threshold": count.thresholds}
        coords |= {"source": np.array(list(self.classes), object)} if count.question.by_source else {}
        table = xr.Dataset({"modelled_share": ("place", modelled_shares(layer, *counted.extent[1:]))}, coords)
        for name in filter(counted.each.__contains__, _TABLED):
            table[name] = (
                (*(declared[name].leading if name in declared else ["threshold"]), "place"),
                counted.each[name],
            )
        each = range(layer.cover.places if "classes" in counted.each else 0)
        return ExposureTable(layer, table, [self._breakdown_at(counted, at) for at in each])

    def _breakdown_at(self, counted: Counted, at: int) -> Breakdown | None:
        known = "classes" in counted.each and counted.extent[0, at]
        return self._breakdown({name: values[..., at] for name, values in counted.each.items()}) if known else None

    def _breakdown(self, maps: dict[str, Array]) -> Breakdown:
        exceedances = iter(share_of(maps["classes"], maps["event_probability"]).astype(float).round(7))
        inputs = []
        for (source, classes), stream in zip(self.classes.items(), self.job.count.streams, strict=True):
            events = iter(stream.share * stream.class_shares)
            for each in classes:
                own, shares = zip(*((next(events), next(exceedances)) for _ in each.labels), strict=True)
                about = {"source": source, "input": each.name, "labels": each.labels, "edges": each.edges.tolist()}
                inputs.append(InputShares(events=list(own), exceedances=np.transpose(shares).tolist(), **about))
        sources = zip(self.classes, maps["source_share"].tolist(), strict=True) if "source_share" in maps else ()
        return Breakdown(sources=dict(sources), inputs=inputs)


def modelled_shares(layer: Layer, modelled: Array, covered: Array) -> Array:
    """From the areas of each place's modelled cells, and of all its cells."""
    return share_of(modelled, covered) * layer.share_on_map


def _listed(maps: dict[str, Array], at: int) -> Json:
    return {name: values[..., at].tolist() for name, values in maps.items()}


def site_curve(site: tuple[str, tuple[int, ...]], runs: Runs, job: Job, *models: Model) -> Site:
    (name, index), asked = site, job.count.thresholds
    ys = [each.modelled_window(tuple(slice(at, at + 1) for at in index), slice(None)) for each in job.runs(runs)]
    if np.isnan(y := np.concatenate(ys)).any():
        raise masked_site(name)
    low, high = min(float(y.min()), asked.min()), max(float(y.max()), asked.max())
    from_zero = all(model.transform.floor == model.transform.dry.level == 0 for model in models) and low < high / 2
    along = np.union1d(np.linspace(0 if from_zero else low, high + (high - low) / 4, _CURVE_POINTS), asked)
    curves = _listed(hazard_maps(replace(job.count, thresholds=along), models, ys), 0)
    geometry, scores = runs.geometry, job.place_scores(job.left_out(models, ys, np.ones(1)))
    at = dict(zip(geometry.dims, index, strict=True))
    position = [float(geometry.coords[axis].isel(at, missing_dims="ignore")) for axis in geometry.position_names or ()]
    return Site(cell=at, position=position[::-1], thresholds=along.tolist(), **curves | scores)


def exposure_curves(amounts: Array, whole: bool, job: Job) -> list[ExposureCurve]:
    """From `Counted.totals`. `whole` says that all weights are whole numbers."""
    exposed = np.cumsum(amounts[..., ::-1], axis=-1)
    steps = np.concatenate([np.geomspace(1e-3, 1, _CURVE_POINTS // 2), np.linspace(0, 1, _CURVE_POINTS // 2)])
    most = exposed.max(axis=(0, 2, 3))[:, None]
    along = np.hstack([np.minimum(np.vectorize(lambda amount: float(f"{amount:.2g}"))(most * steps), most), most])
    along = np.floor(along) if whole else along

    def hits(_: int, events: slice, block: object) -> Array:
        # Sums of the same weights in another order differ by rounding.
        return np.mean(exposed[:, :, events, None] > (1 + 1e-9) * along[:, None, :, None], axis=-1)

    maps, curves = tally_hits(job.count, hits, np.arange(along.shape[1]), np.ones(along.shape[1], bool)), []
    for index, own in enumerate(along):
        distinct, places = np.unique(own, return_index=True)
        values = {name: each[..., index, places].tolist() for name, each in maps.items()}
        curves.append(ExposureCurve(amounts=distinct.tolist(), **values))
    return curves
