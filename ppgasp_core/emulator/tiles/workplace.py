"""What the emulator's operations need of the place where they run.

An operation declares the `Layout` of its result, and gives a function that turns a `Tile` of the runs into that tile
of the result and its `Totals`. The workplace decides where tiles come from, who computes them and where they go.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from ...analysis.box import Box
from ...cluster.pool import Handle, Pool
from ...geometry import Geometry, Tiling, Window
from ...gp.arrays import Array
from ...gp.design_range import DesignRange
from ...gp.prediction.model import Cells, Model
from ...gp.settings import InputSettings, dimensions_of
from ...progress import Progress
from ...results.model import ModelSummary
from ...store.layout import STORES
from ...store.workdir import Draft
from .totals import Totals

Value = TypeVar("Value")


class Runs(Protocol):
    """The outputs of some runs. A cell with a NaN is not modelled."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def tiling(self) -> Tiling: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def count(self) -> int: ...

    def constant(self, window: Window) -> Array | None:
        """The one value that all runs have in all the window's cells, if that is known without reading them."""

    def modelled_window(self, window: Window, rows: slice) -> Array:
        """Runs × the window's cells."""

    def areas(self, window: Window) -> Array:
        """Of the window's cells, relative to each other."""


@dataclass(frozen=True)
class HeldOut:
    runs: Runs
    x: Array
    ids: list[str]


@dataclass(frozen=True)
class Fitted:
    """A model on the workers, and the little that is needed of it outside them."""

    model: Handle
    summary: ModelSummary
    inputs: dict[str, InputSettings]
    x: Array
    run_ids: list[str]
    seed: int

    @cached_property
    def design_range(self) -> DesignRange:
        return DesignRange.of(self.x, dimensions_of(self.inputs, self.x, self.summary.log_inputs))

    @property
    def box(self) -> Box:
        return Box.of(self.inputs, self.design_range)


@dataclass(frozen=True)
class Layout:
    kind: str
    """Its entry in `STORES`."""
    fields: dict[str, DTypeLike]
    small: xr.Dataset
    """The coordinates of the leading dimensions, and anything else that is not over the field."""
    rows: int | None = None
    """Of the last leading dimension, in a stored chunk."""

    def leading(self, name: str) -> list[int]:
        """A field's shape before its cells."""
        return [self.small.sizes[dim] for dim in STORES[self.kind][name].leading]


class Tile(ABC):
    window: Window
    y: Array
    """Runs × cells."""

    @property
    @abstractmethod
    def geometry(self) -> Geometry:
        """Of the whole field."""

    @property
    @abstractmethod
    def areas(self) -> Array:
        """Of its cells, relative to each other."""

    def cells(self, model: Model) -> Cells:
        return model.cells(self.y)

    @abstractmethod
    def truth(self, rows: slice) -> Array:
        """Some of the held-out runs or, without any, of the runs themselves."""

    @abstractmethod
    def rows_at_once(self, name: str) -> int:
        """How many rows of a field may be written together."""

    @abstractmethod
    def write(self, name: str, values: Array, *leading: int | slice, signed: str | None = None) -> None:
        """Cells lie along the last axis. A store keeps a signature of the values under the name `signed`."""


TileFunction = Callable[..., Totals | None]


class Workplace(ABC):
    """Serves one operation."""

    runs: Runs
    pool: Pool
    progress: Progress
    scratch: Draft | None
    """Where work can be kept on disk."""
    result_type: DTypeLike
    in_this_process = False

    def call(self, function: Callable[..., Value], *arguments: object) -> Value:
        """On one worker."""
        found: Value = self.pool.gather([self.pool.submit(function, *arguments)])[0]
        return found

    def over(self, runs: Runs) -> "Workplace":
        """The same place, with other runs of the same kind."""
        other = copy.copy(self)
        other.runs = runs
        return other

    def in_parts(
        self, step: str, label: str, function: Callable[..., Totals], items: Sequence[object], *shared: object
    ) -> Iterator[tuple[int, Totals]]:
        """Yield (position, function(item, *shared)) in any order, for work that is not by tiles."""
        return ((position, function(item, *shared)) for position, item in enumerate(items))

    @abstractmethod
    def sample(self, size: int, seed: int) -> Handle:
        """A `CellSample` of the whole field."""

    @abstractmethod
    def prepare(self, layout: Layout) -> None: ...

    @abstractmethod
    def over_tiles(
        self,
        label: str,
        function: TileFunction,
        *shared: object,
        truth: Runs | None = None,
        defer: bool = False,
        by_value: bool = True,
    ) -> Totals:
        """Fill the result by function(tile, *shared). With `defer`, lazy runs give a lazy result and no totals.

        `by_value` says that a cell's results follow from its values and area, wherever it lies. The tile may then
        hold only some of its window's cells.
        """

    @abstractmethod
    def add(self, small: xr.Dataset) -> None:
        """Add small variables to the result."""
