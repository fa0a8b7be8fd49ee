"""Turns one source of events and its tables into a sampler and a rate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from zlib import crc32

import numpy as np

from ..categories import category_codes
from ..errors import InputError, listing, nearest
from ..formats.field import Request
from ..formats.readers import blamed_on, read_table
from ..formats.table import Table, plain_name
from ..gp.settings import InputSettings
from ..hazard import distributions, learning
from ..hazard import settings as kinds
from ..hazard.distributions import Array, Distribution
from ..hazard.occurrence import Rate
from ..hazard.sampling import Part, Sampler, in_drawing_order
from ..hazard.scipy_laws import from_scipy
from ..results.hazard import Learned
from .catalogue import Catalogue, positive

_TableHolder = kinds.CatalogueSettings | kinds.FrictionSettings | kinds.TableSettings
_RARE_SAMPLES, _MOST_RAISED = 4, 1 << 17


@dataclass(frozen=True)
class EventSource:
    settings: kinds.EventSourceSettings
    inputs: dict[str, InputSettings]
    """Those of its emulator."""
    sampler: Sampler
    rate: Rate
    rarest: float
    """The smallest event probability that shows in the maps, or at which a level is read."""
    learned: dict[str, Learned]
    notes: list[str]
    """Warnings about the distributions."""


def check_names(settings: kinds.EventSourceSettings, inputs: dict[str, InputSettings]) -> None:
    for name in settings.inputs:
        if name not in inputs:
            raise InputError(f"hazard.inputs.{name}: the emulator has no such input. {nearest(name, inputs)}")
    if absent := [name for name in inputs if name not in settings.inputs]:
        raise InputError(
            f"hazard.inputs: no distribution for {listing(absent)}. Give each input one, or a fixed value."
        )


def build_source(
    hazard: kinds.HazardSettings,
    settings: kinds.EventSourceSettings,
    inputs: dict[str, InputSettings],
    seed: int,
    calibration: str | None,
    objects: dict[str, Any],
) -> EventSource:
    check_names(settings, inputs)
    # By its name, so that sources are sampled independently, and alike in any order.
    seed += crc32(settings.name.encode()) << 64
    builder = _Builder(settings, inputs, np.random.default_rng([seed, 5]), objects)
    entries = {name: settings.inputs[name] for name in inputs}
    parts = builder.parts(entries, calibration)
    rate, samples = builder.rate(parts), hazard.samples
    tails = [rate.tail_for(quantile, max(hazard.years)) for quantile in (0.95, *hazard.levels)]
    rarest = min([*tails, *map(rate.tail_once_in, hazard.return_periods)])
    if samples == kinds.USUAL_SAMPLES and samples * rarest < _RARE_SAMPLES:
        parts = [_with_tails(part, entries[part.names[0]]) for part in parts]
        samples = min(_MOST_RAISED, 1 << int(np.ceil(np.log2(_RARE_SAMPLES / rarest))))
    sampler = Sampler(list(inputs), in_drawing_order(parts), samples, hazard.sampling == "sobol", seed)
    return EventSource(settings, inputs, sampler, rate, rarest, builder.learned, builder.notes)


def input_parts(
    settings: kinds.EventSourceSettings, inputs: dict[str, InputSettings], seed: int, objects: dict[str, Any]
) -> tuple[list[Part], list[str]]:
    """The distributions of some of the inputs, without a rate, and warnings about them."""
    builder = _Builder(settings, inputs, np.random.default_rng([seed, 5]), objects)
    return builder.parts(settings.inputs, None), builder.notes


def _with_tails(part: Part, entry: Any) -> Part:
    if isinstance(own := part.distribution, distributions.ByQuantile) and own.tail == "none" and entry.tail is None:
        return replace(part, distribution=replace(own, tail="both"))
    return part


class _Builder:
    def __init__(
        self,
        settings: kinds.EventSourceSettings,
        inputs: dict[str, InputSettings],
        random: np.random.Generator,
        objects: dict[str, Any],
    ) -> None:
        self.settings, self.inputs, self.random, self.objects = settings, inputs, random, objects
        self.learned: dict[str, Learned] = {}
        self.notes: list[str] = []

    def table(self, holder: _TableHolder) -> Table:
        assert holder.file is not None
        return self.objects.get(holder.file) or read_table(holder.file, Request(decimal=holder.decimal))

    @cached_property
    def catalogue(self) -> Catalogue:
        assert self.settings.catalogue is not None
        return Catalogue(self.settings.catalogue, self.table(self.settings.catalogue), self.notes.append)

    def parts(self, entries: dict[str, Any], calibration: str | None) -> list[Part]:
        tables: dict[str, dict[str, kinds.TableSettings]] = {}
        parts = []
        for name, entry in entries.items():
            if isinstance(entry, kinds.CalibratedSettings):
                if calibration is None or self.settings.load:
                    raise InputError(f'hazard.inputs.{name}: there is no calibration here. Use distribution = "table".')
                entry = kinds.TableSettings(distribution="table", file=calibration)
            if isinstance(entry, kinds.TableSettings):
                tables.setdefault(entry.file, {})[name] = entry
            else:
                with blamed_on(f"hazard.inputs.{name}"):
                    given = entry.given if isinstance(entry, kinds.FrictionSettings) else None
                    parts.append(Part((name,), self.distribution(name, entry), given))
        return parts + [Part(tuple(own), _rows(path, own, self.table, self.inputs)) for path, own in tables.items()]

    def distribution(self, name: str, entry: Any) -> Distribution:
        if categories := self.inputs[name].categories:
            return _choice(entry, categories)
        if isinstance(entry, kinds.CategoricalSettings) or isinstance(getattr(entry, "value", None), str):
            raise InputError(f"{name} is a number, not a choice. Give it a number, or a table with its distribution")
        if isinstance(entry, kinds.FixedSettings):
            return distributions.Fixed(float(entry.value))
        if isinstance(entry, kinds.ParetoSettings):
            return self._pareto(name, entry)
        if isinstance(entry, kinds.FrictionSettings):
            return self._friction(name, entry)
        if isinstance(entry, kinds.VonMisesSettings):
            if (period := self.inputs[name].period) is None:
                raise InputError(f"von_mises is for directions. Give {name} a period under [inputs]")
            return distributions.VonMises(entry.mean, entry.concentration, period)
        found, doubt = from_scipy(entry, self.objects.get(entry.distribution))
        self.notes += [f"hazard.inputs.{name}: {doubt}"] * bool(doubt)
        return found

    def _record(self, name: str, draws: Array) -> None:
        self.learned[name] = Learned(mean=draws.mean(), sd=draws.std())

    def _pareto(self, name: str, entry: kinds.ParetoSettings) -> Distribution:
        high = np.inf if entry.high is None else entry.high
        if entry.shape != "catalogue":
            return distributions.Log10Pareto(np.array([entry.shape]), entry.low, high)
        volumes = self.catalogue.volumes_from(entry.low)
        if volumes.max() > high:
            raise InputError(
                f"the catalogue has an event of 10^{volumes.max():.3g}, above high. Raise high or leave it out"
            )
        shapes = learning.pareto_shapes(volumes - entry.low, high - entry.low, self.random)
        self._record(f"{name}.shape", shapes)
        return distributions.Log10Pareto(shapes, entry.low, high)

    def rate(self, parts: list[Part]) -> Rate:
        settings = self.settings
        if settings.rate != "catalogue":
            return Rate(settings.rate)
        assert settings.catalogue is not None
        events = self.catalogue.count(parts)
        rate = learning.event_rate(events, settings.catalogue.years)
        self.learned["rate"] = Learned(mean=rate.mean, sd=rate.mean / np.sqrt(events + 0.5))
        return rate

    def _friction(self, name: str, entry: kinds.FrictionSettings) -> Distribution:
        if entry.given not in self.inputs:
            raise InputError(f"given names {entry.given!r}, which is not an input. {nearest(entry.given, self.inputs)}")
        lines = (
            np.array([[entry.intercept, entry.slope, entry.sd]])
            if entry.file is None
            else self._lines(entry, entry.file)
        )
        if entry.file is not None:
            for parameter, draws in zip(("intercept", "slope", "sd"), lines.T, strict=True):
                self._record(f"{name}.{parameter}", draws)
        low, high = entry.clip or (0.0, 90.0)
        return distributions.FrictionLaw(lines, max(low, entry.floor or 0), high)

    def _lines(self, entry: kinds.FrictionSettings, path: str) -> Array:
        table = self.table(entry)
        volumes, angles = positive(table, entry.volume_column), positive(table, entry.friction_column)
        if angles.max() >= 90 or angles.max() < 1.6:
            raise InputError(f"{path}: {entry.friction_column} must be an angle in degrees, below 90. Convert it")
        if volumes.max() < 20:
            raise InputError(f"{path}: {entry.volume_column} looks like logarithms. Give the volumes themselves")
        x, y = np.log10(volumes), np.log10(np.tan(np.radians(angles)))
        named = entry.volcano is not None or table.find(entry.volcano_column) is not None
        groups = np.array([plain_name(text) for text in table.texts(entry.volcano_column)] if named else [""] * len(x))
        target = plain_name(entry.volcano) if entry.volcano else groups[0]
        if entry.volcano is None and len(set(groups)) > 1:
            raise InputError(f"{path} has several volcanoes ({listing(sorted(set(groups)))}). Name this one in volcano")
        if target not in groups:
            raise InputError(f"{path} has no flow of {entry.volcano!r}. {nearest(target, map(str, groups))}")
        with blamed_on(path):
            if entry.pooling == "none":
                return learning.regression_lines(x[groups == target], y[groups == target], self.random)
            return learning.hierarchical_lines(x, y, groups, target, entry.pooling != "slopes", self.random)


def _choice(entry: Any, categories: list[str]) -> Distribution:
    if isinstance(entry, kinds.FixedSettings):
        return distributions.Fixed(*category_codes([entry.value], categories, "value"))
    if not isinstance(entry, kinds.CategoricalSettings):
        raise InputError(f"its values are {listing(categories)}. Name one, or give each a probability")
    chances = {category: chance for category, chance in entry.probabilities.items() if chance}
    codes = category_codes(chances, categories, "probabilities")
    return distributions.Categories(np.array(codes)[:, None], np.array(list(chances.values())))


def _rows(
    path: str,
    group: dict[str, kinds.TableSettings],
    read: Callable[[_TableHolder], Table],
    inputs: dict[str, InputSettings],
) -> Distribution:
    table = read(max(group.values(), key=lambda entry: bool(entry.decimal)))
    table.check_apart([name for name, entry in group.items() if not entry.column], list(inputs))
    sources = [(entry.column or name, inputs[name].categories) for name, entry in group.items()]
    values = table.numbers([column for column, _ in sources], categories=dict(sources))
    used = [table.find(entry.column or name) for name, entry in group.items()]
    columns = {entry.weights for entry in group.values() if entry.weights}
    if len(columns) > 1:
        raise InputError(f"hazard.inputs: {listing(group)} share {path} but name different weights. Name one column.")
    if not columns and (
        forgotten := next((name for name in ("weight", "weights") if table.find(name) not in (None, *used)), None)
    ):
        raise InputError(
            f'{path} has a column {forgotten!r}, which would be ignored. Add weights = "{forgotten}", or remove it.'
        )
    weights = table.numbers(list(columns))[:, 0] if columns else np.ones(len(values))
    if (weights < 0).any() or not weights.any():
        raise InputError(f"{path}: the weights must not be negative, nor all zero. Correct them.")
    return distributions.Rows(values, weights / weights.sum())
