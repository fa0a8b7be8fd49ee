"""Opens the runs that a study names, each as a field on the study's cells."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from ..errors import InputError, listing, nearest
from ..formats.align import Mismatch, align, spread, unit_name
from ..formats.crs import crs_name, parse_crs, same_crs
from ..formats.field import RUN_DIMS, Field, Request, blank, check_size, is_id_name
from ..formats.kept_blocks import keeping_blocks
from ..formats.readers import blamed_on, open_field
from ..formats.table import plain_name
from ..formats.table_field import ROW_NUMBER
from ..formats.times import time_dims
from ..geometry import Geometry
from ..store.layout import RESERVED_DIMS
from .design import Design, id_key
from .facts import Steps
from .ground import depths, open_ground
from .settings import SourceSettings, ground_place
from .stops import steps_of

_NODATA_BELOW = -999


@dataclass(frozen=True)
class Run:
    id: str
    path: str
    position: int | None
    """Its place in the stack."""
    key: str
    """Changes when anything that decides its values does."""


@dataclass(frozen=True)
class Opened:
    """A file of one run or of many."""

    field: Field
    ground: Field | None
    """On the field's cells."""


@dataclass(frozen=True)
class Packing:
    """The blocks in which the runs are compressed."""

    block: tuple[int, ...] | None = None
    runs: int = 1
    """In a block of a stack."""

    def together(self, run: Run) -> object:
        """The same for runs that share their blocks."""
        return run.id if run.position is None else run.position // self.runs

    def cells(self, shape: tuple[int, ...]) -> int:
        """How many consecutive cells a block reaches over."""
        sizes = (min(step, shape[at]) * prod(shape[at + 1 :]) for at, step in enumerate(self.block or ()) if step > 1)
        return max(sizes, default=1)


@dataclass(frozen=True)
class Source:
    settings: SourceSettings
    inputs: tuple[str, ...]
    kept_bytes: float = 0
    """The memory for a file's decoded blocks."""

    @property
    def request(self) -> Request:
        settings = self.settings
        names, (file, ground) = settings.coordinates, ground_place(settings.ground)
        if settings.crs:
            with blamed_on("runs.crs"):
                crs_name(settings.crs)
        return Request(
            variable=settings.variable,
            stacked=settings.stack is not None,
            id_column=settings.id or "run",
            columns=tuple(settings.columns),
            not_columns=self.inputs if settings.stack == settings.design else (ground,) if ground and not file else (),
            decimal=settings.decimal,
            encoding=settings.encoding,
            coordinates=(names, names) if isinstance(names, str) else names,
            crs=settings.crs,
            sheet=settings.sheet if settings.stack == settings.design else None,
        )

    @contextmanager
    def open(self, path: str, target: Geometry | None = None) -> Iterator[Opened]:
        """Held-out runs that state no coordinate system have that of the `target`."""
        request = replace(self.request, crs=self.settings.crs or (target.crs if target else None))
        with (
            open_field(path, request) as field,
            open_ground(self.settings, field, path, request, self.kept_bytes) as ground,
        ):
            yield Opened(keeping_blocks(field, self.kept_bytes), ground)

    def packing(self, run: Run, target: Geometry) -> Packing:
        """Nothing is known of a run that cannot be read, which is for ingest to report."""
        with suppress(InputError), self.open(run.path, target) as opened:
            own = Packing() if run.position is None else self.stack_packing(opened)
            return replace(own, block=self.aligned(opened, run, target).block)
        return Packing()

    def stack_packing(self, opened: Opened) -> Packing:
        stack = opened.field
        return Packing(runs=stack.block[stack.geometry.dims.index(self.run_dim(stack))] if stack.block else 1)

    def run_dim(self, stack: Field) -> str:
        dims, wanted = stack.geometry.dims, self.settings.run_dimension
        if isinstance(wanted, int) and -len(dims) <= wanted < len(dims):
            return dims[wanted]
        if wanted is None:
            known = (*RUN_DIMS, self.request.id_column.lower())
            return next((dim for dim in dims if dim.lower() in known or is_id_name(dim)), None) or self._unnamed_runs(
                stack.geometry
            )
        if wanted not in dims:
            raise InputError(f"{self.settings.stack}: it has no dimension {wanted!r}. {nearest(str(wanted), dims)}")
        return str(wanted)

    def _unnamed_runs(self, stack: Geometry) -> str:
        others = [dim for dim in stack.dims if dim not in {*self.settings.reduce, *self.settings.select}]
        others, times = others or list(stack.dims), time_dims(stack)
        if others[0] not in times:
            return others[0]
        placed = {dim for name in stack.position_names or () for dim in stack.coords[name].dims}
        for dim in others:
            if dim not in {*times, *placed, "x", "y"}:
                return dim
        raise InputError(
            f"{self.settings.stack}: none of its dimensions ({listing(stack.dims)}) looks like the runs. If each file "
            f'is one run, use files in place of stack; if the steps are the runs, set run_dimension = "{others[0]}".'
        )

    def _picked(self, field: Field, stack: Field, position: int | None) -> Field:
        """One run of the file, with its no-data marked."""
        if position is not None:
            field = field.select(self.run_dim(stack), position)
            if not stack.named:
                names = dict(zip(field.geometry.dims, Geometry.unnamed(field.geometry.shape).dims, strict=True))
                field = replace(field, geometry=field.geometry.renamed(names))
        if isinstance(marker := self.settings.nodata_value, float):
            field = field.mapped(lambda values: blank(values, marker))
        return field

    def one_run(self, opened: Opened, run: Run) -> Field:
        """A run as the study wants it, still on its own cells."""
        settings, field = self.settings, self._picked(opened.field, opened.field, run.position)
        with blamed_on(run.path):
            check_size(field.geometry.shape)
            if opened.ground:
                field = depths(field, self._picked(opened.ground, opened.field, run.position))
            if settings.fills_zero:
                field = field.mapped(_zero_for_nodata)
            for name, index in settings.select.items():
                dim = _dimension(field.geometry, name, "select from")
                if not -(size := field.geometry.sizes[dim]) <= index < size:
                    raise InputError(f"its dimension {dim} has {size} entries, and no index {index}. Count from 0")
                field = field.select(dim, index % size)
            for name, how in settings.reduce.items():
                field = keeping_blocks(field.reduce(_dimension(field.geometry, name, "reduce"), how), self.kept_bytes)
        return self._labelled(field)

    def steps(self, opened: Opened, run: Run, target: Geometry) -> Steps | None:
        """Of the time that the stored run no longer shows."""
        field = self._picked(opened.field, opened.field, run.position)
        # Plain arrays have no names to tell time by.
        times = time_dims(field.geometry) if field.named else self.settings.reduce
        return next((steps_of(field, dim) for dim in times if dim not in target.dims), None)

    def _labelled(self, field: Field) -> Field:
        if not field.geometry.dims:
            scalar = field.read
            field = replace(
                field,
                geometry=replace(field.geometry, dims=("output",), shape=(1,)),
                read=lambda _: np.reshape(scalar(()), 1),
                block=None,
            )
        geometry = field.geometry.renamed({dim: f"{dim}_" for dim in RESERVED_DIMS})
        crs, units = geometry.crs or self.settings.crs, geometry.units or self.settings.units
        return replace(field, geometry=replace(geometry, crs=crs, units=units))

    def aligned(self, opened: Opened, run: Run, target: Geometry) -> Field:
        field = self.one_run(opened, run)
        for dim in time_dims(field.geometry):
            own, usual = field.geometry.sizes[dim], target.sizes.get(dim, 1)
            if own != usual:
                fault, who = (InputError, "it") if own < usual else (Mismatch, "the first run")
                raise fault(
                    f"{run.path}: it has {own} steps of {dim} and the first run {usual}, so {who} stopped early. "
                    f'Run that again, or set reduce = {{ {dim} = "max" }}.'
                )
        try:
            field = align(field, target, self.settings.resample)
        except Mismatch as error:
            raise Mismatch(f"{run.path}: {error}.") from None
        return field.mapped(_zero_for_nodata) if self.settings.fills_zero and self.settings.resample else field

    def check_alignment(self, run: Run, target: Geometry) -> None:
        with self.open(run.path, target) as opened:
            self.aligned(opened, run, target)

    def describe(self, run: Run) -> Field:
        """The first run, for its geometry and type; it cannot be read after this."""
        with self.open(run.path) as opened:
            field = self.one_run(opened, run)
        crs, stated = field.geometry.crs, self.settings.crs
        if stated and crs and not same_crs(crs, stated):
            raise Mismatch(f"{run.path}: its coordinate system is {crs[:60]}, but crs says {stated}. Remove that key.")
        self._check_labels(field.geometry, run.path)
        return field

    def _check_labels(self, geometry: Geometry, path: str) -> None:
        units = self.settings.units
        if units and geometry.units and unit_name(units) != unit_name(geometry.units):
            raise Mismatch(f"{path}: its units are {geometry.units!r}, but units says {units!r}. Remove that key.")
        if isinstance(both := self.settings.coordinates, str):
            found = [geometry.coords[name].values for name in geometry.position_names or ()]
            if not found or np.array_equal(found[0], found[1]):
                raise Mismatch(f'{path}: {both} does not give both x and y. Name two: coordinates = ["x", "y"].')
        if geometry.crs and geometry.position_names and parse_crs(geometry.crs).is_geographic:
            north = np.nanmax(np.abs(geometry.coords[geometry.position_names[0]].values))
            if north > 90:
                raise Mismatch(
                    f"{path}: {geometry.crs[:60]} is in degrees, but the northings reach {north:.7g}. Correct crs."
                )

    def positions(self, design: Design) -> tuple[dict[str, int], list[str], list[str]]:
        """Where each run is in the stack, the stack's ids if runs go by them, and faults of no single run."""
        path = str(self.settings.stack)
        with open_field(path, self.request) as stack:
            if not stack.geometry.dims:
                raise InputError(f"{path}: it holds a single number, not a stack of runs.")
            dim = self.run_dim(stack)
        geometry, rows = stack.geometry, len(design.table.rows)
        labels = {
            name: [id_key(run.decode() if isinstance(run, bytes) else run) for run in coord.values]
            for name, coord in geometry.coords.items()
            if coord.dims == (dim,)
        }
        own = (name for name in labels if name.lower() == self.request.id_column.lower())
        label = next(own, next((name for name in labels if is_id_name(name)), dim))
        if design.has_ids and label in labels:
            return _by_id(path, labels[label], design), labels[label], []
        if (order := _by_shared_labels(labels, dim, design)) is not None:
            return dict(zip(design.ids, order, strict=False)), [], []
        count, faults = geometry.sizes[dim], []
        if count != rows:
            other = [at for at, size in enumerate(geometry.shape) if size == rows]
            faults.append(
                f"{path} holds {count} runs, but {design.table.path} has {rows} rows, and there are no run ids to "
                "match them by. "
                + (
                    f"If the runs lie along another axis, set run_dimension = {other[0]}."
                    if other
                    else "Make them agree."
                )
            )
        return dict(zip(design.ids, range(count), strict=False)), [], faults


def _dimension(geometry: Geometry, name: str, purpose: str) -> str:
    """The name time stands for the file's one dimension of time, whatever the simulator calls it."""
    if name in geometry.dims:
        return name
    if name == "time" and len(times := time_dims(geometry)) == 1:
        return times[0]
    raise InputError(f"it has no dimension {name!r} to {purpose}. {nearest(name, geometry.dims)}")


def _by_id(path: str, keys: list[str], design: Design) -> dict[str, int]:
    if twice := [key for key, count in Counter(keys).items() if count > 1]:
        raise InputError(f"{path}: a run id is used twice or more: {listing(twice)}. Give each run its own id.")
    places = {key: position for position, key in enumerate(keys)}
    if found := {run: places[id_key(run)] for run in design.ids if id_key(run) in places}:
        return found
    raise InputError(
        f"{path}: its run ids ({listing(keys, 3)}) are not those of {design.table.path} "
        f"({listing(design.ids, 3)}). Give both the same ids."
    )


def _by_shared_labels(labels: dict[str, list[str]], dim: str, design: Design) -> list[int] | None:
    """Where no id is declared, but both sides carry the very same distinct labels, those are the ids."""
    table = design.table
    for name, keys in labels.items():
        like_ids = name in (dim, ROW_NUMBER) or is_id_name(name)
        columns = [
            column
            for column in table.names
            if plain_name(column) == plain_name(name) or (like_ids and is_id_name(column))
        ]
        for texts in [*map(table.texts, columns), *[table.row_numbers or []] * like_ids]:
            places, wanted = {key: position for position, key in enumerate(keys)}, list(map(id_key, texts))
            if len(places) == len(keys) == len(wanted) and set(wanted) == set(places):
                return [places[key] for key in wanted]
    return None


def _zero_for_nodata(values: Any) -> Any:
    return np.where(np.isnan(values), 0, values)


@contextmanager
def open_mask(
    path: str, target: Geometry, resample: bool = False, nodata: object = None, kept_bytes: float = 0
) -> Iterator[Field]:
    with open_field(path, Request(crs=target.crs, beside=True)) as field:
        yield as_mask(
            keeping_blocks(field, kept_bytes).mapped(
                lambda values: blank(values, nodata if isinstance(nodata, float) else None)
            ),
            path,
            target,
            resample,
        )


def as_mask(field: Field, name: str, target: Geometry, resample: bool = False) -> Field:
    """True where the field is non-zero. A map also masks a space-time field, at every time."""
    with blamed_on(name):
        aligned = spread(field, target, "nearest" if resample else None)

    def read(window: Any) -> Any:
        values = np.nan_to_num(aligned.read(window))
        if values.min() <= _NODATA_BELOW:
            raise InputError(
                f"{name}: it holds {values.min():g}, which looks like no-data. Declare that value, or write 0 there."
            )
        return values != 0

    return Field(target, bool, read, aligned.windowed)
