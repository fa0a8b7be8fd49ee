"""Turns [hazard] and its tables into a sampler and a rate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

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
from ..results.hazard import Learned

_TableHolder = kinds.CatalogueSettings | kinds.FrictionSettings | kinds.TableSettings
_POWER_LAWS = {"pareto", "truncpareto", "genpareto", "lomax"}


@dataclass(frozen=True)
class Events:
    settings: kinds.HazardSettings
    sampler: Sampler
    rate: Rate
    learned: dict[str, Learned]


def table_paths(settings: kinds.HazardSettings) -> list[str]:
    holders = [settings.catalogue, *settings.inputs.values()]
    return [
        path
        for holder in holders
        if not isinstance(holder, kinds.ScipySettings) and (path := getattr(holder, "file", None))
    ]


def check_names(settings: kinds.HazardSettings, inputs: dict[str, InputSettings]) -> None:
    for name in settings.inputs:
        if name not in inputs:
            raise InputError(f"hazard.inputs.{name}: the emulator has no such input. {nearest(name, inputs)}")
    if absent := [name for name in inputs if name not in settings.inputs]:
        raise InputError(
            f"hazard.inputs: no distribution for {listing(absent)}. Give each input one, or a fixed value."
        )


def build_events(
    settings: kinds.HazardSettings,
    inputs: dict[str, InputSettings],
    seed: int,
    calibration: str | None = None,
    objects: dict[str, Any] | None = None,
) -> Events:
    """`calibration` is the table of posterior draws. `objects` has the tables and distributions given by name."""
    check_names(settings, inputs)
    builder = _Builder(settings, inputs, np.random.default_rng([seed, 5]), objects or {})
    entries = {name: settings.inputs[name] for name in inputs}
    tables: dict[str, dict[str, kinds.TableSettings]] = {}
    parts = []
    for name, entry in entries.items():
        if isinstance(entry, kinds.CalibratedSettings):
            if calibration is None:
                raise InputError(f'hazard.inputs.{name}: there is no calibration here. Use distribution = "table".')
            entry = kinds.TableSettings(distribution="table", file=calibration)
        if isinstance(entry, kinds.TableSettings):
            tables.setdefault(entry.file, {})[name] = entry
        else:
            with blamed_on(f"hazard.inputs.{name}"):
                given = entry.given if isinstance(entry, kinds.FrictionSettings) else None
                parts.append(Part((name,), builder.distribution(name, entry), given))
    parts += [Part(tuple(group), _rows(path, group, builder.table)) for path, group in tables.items()]
    sampler = Sampler(list(inputs), in_drawing_order(parts), settings.samples, settings.sampling == "sobol", seed)
    return Events(settings, sampler, builder.rate(), builder.learned)


class _Builder:
    def __init__(
        self,
        settings: kinds.HazardSettings,
        inputs: dict[str, InputSettings],
        random: np.random.Generator,
        objects: dict[str, Any],
    ) -> None:
        self.settings, self.inputs, self.random, self.objects = settings, inputs, random, objects
        self.learned: dict[str, Learned] = {}

    def table(self, holder: _TableHolder) -> Table:
        assert holder.file is not None
        return self.objects.get(holder.file) or read_table(holder.file, Request(decimal=holder.decimal))

    def distribution(self, name: str, entry: Any) -> Distribution:
        if isinstance(entry, kinds.FixedSettings):
            return distributions.Fixed(entry.value)
        if isinstance(entry, kinds.ParetoSettings):
            return self._pareto(name, entry)
        if isinstance(entry, kinds.FrictionSettings):
            return self._friction(name, entry)
        if isinstance(entry, kinds.VonMisesSettings):
            if (period := self.inputs[name].period) is None:
                raise InputError(f"von_mises is for directions. Give {name} a period under [inputs]")
            return distributions.VonMises(entry.mean, entry.concentration, period)
        return _scipy(entry, self.objects.get(entry.distribution))

    def _record(self, name: str, draws: Array) -> None:
        self.learned[name] = Learned(mean=draws.mean(), sd=draws.std())

    def _catalogue(self, low: float) -> Array:
        """The log10 volumes of the events that count."""
        catalogue = self.settings.catalogue
        assert catalogue is not None
        volumes = np.log10(_positive(self.table(catalogue), catalogue.volume_column))
        if (volumes > low).sum() < 2:
            raise InputError(
                f"{catalogue.file}: fewer than 2 events have a volume above 10^{low:g}. "
                "Give volumes, not their logarithms, in the units of the input."
            )
        return volumes[volumes >= low]

    def _pareto(self, name: str, entry: kinds.ParetoSettings) -> Distribution:
        high = np.inf if entry.high is None else entry.high
        if entry.shape != "catalogue":
            return distributions.Log10Pareto(np.array([entry.shape]), entry.low, high)
        volumes = self._catalogue(entry.low)
        if volumes.max() > high:
            raise InputError(
                f"the catalogue has an event of 10^{volumes.max():.3g}, above high. Raise high or leave it out"
            )
        shapes = learning.pareto_shapes(volumes - entry.low, high - entry.low, self.random)
        self._record(f"{name}.shape", shapes)
        return distributions.Log10Pareto(shapes, entry.low, high)

    def rate(self) -> Rate:
        settings = self.settings
        if settings.rate != "catalogue":
            return Rate(settings.rate)
        assert settings.catalogue is not None
        lows = [entry.low for entry in settings.inputs.values() if isinstance(entry, kinds.ParetoSettings)]
        if len(lows) > 1:
            raise InputError(
                "hazard.rate: two inputs are log10_pareto, so it is unclear which events count. Give a number."
            )
        events = len(self._catalogue(lows[0])) if lows else len(self.table(settings.catalogue).rows)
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
        volumes, angles = _positive(table, entry.volume_column), _positive(table, entry.friction_column)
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


def _positive(table: Table, column: str) -> Array:
    values = table.numbers([column])[:, 0]
    if (values <= 0).any():
        raise InputError(
            f"{table.path}: {column} on line {table.lines[int(np.argmax(values <= 0))]} is not above zero. Correct it."
        )
    return values


def _frozen(entry: kinds.ScipySettings) -> tuple[Any, dict[str, float | None]]:
    """The named distribution, and the limits that are not parameters of its own."""
    from scipy import stats

    families = {
        name: value for name, value in vars(stats).items() if isinstance(value, stats.rv_continuous | stats.rv_discrete)
    }
    name = {"normal": "norm"}.get(entry.distribution, entry.distribution)
    if name not in families:
        raise InputError(f"there is no distribution {name!r}. {nearest(name, [*kinds.OWN_DISTRIBUTIONS, *families])}")
    family, parameters = families[name], dict(entry.model_extra or {})
    discrete = isinstance(family, stats.rv_discrete)
    shapes = (family.shapes or "").replace(",", " ").split()
    limits = {"low": entry.low, "high": entry.high}
    if name == "uniform" and not parameters:
        if entry.low is None or entry.high is None:
            raise InputError("uniform needs low and high. Give both")
        parameters, limits = {"loc": entry.low, "scale": entry.high - entry.low}, {}
    parameters |= {key: limits.pop(key) for key in shapes if limits.get(key) is not None}
    allowed = [*shapes, "loc"] + ["scale"] * (not discrete)
    for key, value in parameters.items():
        if key not in allowed:
            raise InputError(f"{name} has no parameter {key!r}. {nearest(key, [*allowed, 'low', 'high', 'tail'])}")
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{key} should be a number, not {value!r}")
    if absent := [key for key in shapes if key not in parameters]:
        raise InputError(f"{name} needs {listing(absent)}. See scipy.stats.{name}")
    return family(**parameters), limits


def _scipy(entry: kinds.ScipySettings, given: Any) -> Distribution:
    from scipy import stats

    if given is not None and entry.model_extra:
        raise InputError(f"{listing(entry.model_extra)} cannot change a frozen distribution. Freeze it with that value")
    frozen, limits = _frozen(entry) if given is None else (given, {"low": entry.low, "high": entry.high})
    family = getattr(frozen, "dist", frozen)
    if family is frozen and getattr(family, "shapes", None):
        raise InputError(f"this distribution needs {family.shapes}. Freeze it, as in stats.lognorm(0.5)")
    name, discrete = getattr(family, "name", "this distribution"), isinstance(family, stats.rv_discrete)
    if np.ndim(frozen.support()) > 1:
        raise InputError("this distribution has an array as a parameter. Give each parameter one number")
    if np.isnan(frozen.support()).any():
        raise InputError(f"these parameters are not valid for {name}. See scipy.stats.{name}")
    low, high = limits.get("low"), limits.get("high")
    above_low = 1.0 if low is None else float(frozen.sf(low) + (frozen.pmf(low) if discrete else 0))
    above_high = 0.0 if high is None else float(frozen.sf(high))
    if above_low - above_high <= 1e-9 * above_low:
        raise InputError(f"{name} has next to no probability between low and high. Check loc and scale")
    return distributions.ByQuantile(
        frozen, above_low, above_high, entry.tail or ("upper" if name in _POWER_LAWS else "none")
    )


def _rows(path: str, group: dict[str, kinds.TableSettings], read: Callable[[_TableHolder], Table]) -> Distribution:
    table = read(max(group.values(), key=lambda entry: bool(entry.decimal)))
    values = table.numbers([entry.column or name for name, entry in group.items()])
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
