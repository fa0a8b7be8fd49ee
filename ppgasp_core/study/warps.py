"""`ppgasp terrain warp`: writes random terrains around the one that was surveyed."""

import hashlib
import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import files
from ..analysis.warp.elastic import FEWEST_SPACINGS, LARGEST_SHIFT, Elastic, Lattice
from ..analysis.warp.heights import correlated_error, displaced
from ..errors import InputError
from ..formats.align import affine
from ..formats.maps import write_geotiff
from ..geometry import Tiling, Window, window_shape
from ..progress import Progress
from .dem import Dem

_CELLS_AT_ONCE = 1 << 20
_MOST_NODES = 2_000_000


@dataclass(frozen=True)
class Warp:
    shift: float
    spacing: float
    seed: int
    error: float
    error_range: float


def write_warps(dem: Dem, warp: Warp, count: int, out: str, progress: Progress) -> str:
    """Terrains that an earlier call made in the same way are kept, so a call can go on from another."""
    (rows, columns), (tall, wide) = dem.geometry.shape, dem.cell_metres
    lattice = Lattice(complex((columns - 1) * wide, (rows - 1) * tall), warp.spacing)
    _check(warp, count, lattice, max(tall, wide))
    folder = out if files.is_remote(out) else os.path.abspath(out)
    paths = [files.join(folder, f"terrain-{number:03d}.tif") for number in range(count)]
    recipe = ", ".join(f"{name} {value:.12g}" for name, value in vars(warp).items()) + f", source {_digest(dem)}"
    titles = [f"terrain {number}: {recipe}" for number in range(count)]
    missing = [number for number in range(count) if not _already_made(paths[number], titles[number])]
    if missing:
        with progress.bar(f"finding the springs' constant, for {np.prod(lattice.shape):,} nodes", None):
            elastic = Elastic.with_shift(lattice, warp.shift) if warp.shift else None
        with progress.bar("terrains", len(missing)) as advance:
            for number in missing:
                random = np.random.default_rng([number, 0, warp.seed])
                moves = elastic.draw(random) if elastic else np.zeros(lattice.shape, complex)
                read = partial(_terrain, dem, warp, lattice, moves, number)
                try:
                    write_geotiff(paths[number], dem.geometry, read, titles[number], dem.geometry.units)
                except OSError as error:
                    raise InputError(f"{paths[number]} cannot be written: {error}. Choose another --out.") from None
                advance()
    names = " to ".join(dict.fromkeys(map(files.name_of, (paths[0], paths[-1]))))
    return f"{out} holds {names}: {len(missing)} written, {count - len(missing)} there already."


def _check(warp: Warp, count: int, lattice: Lattice, cell: float) -> None:
    if count < 1:
        raise InputError(f"--count is {count}. Give 1 or more.")
    for name, value in vars(warp).items():
        flag = "--" + name.replace("_", "-")
        if not 0 <= value < 2**63:
            raise InputError(f"{flag} is {value}. Give a number from 0 to 1e18.")
        if name in ("spacing", "error_range") and value < cell:
            raise InputError(f"{flag} {value:g} is less than a cell. Give at least {np.ceil(cell * 100) / 100:g}.")
    if not warp.shift and not warp.error:
        raise InputError("With --shift 0 and no --error every terrain would be the same. Give one of them.")
    widest = min(lattice.extent.real, lattice.extent.imag) / FEWEST_SPACINGS
    if warp.spacing > widest:
        raise InputError(
            f"--spacing {warp.spacing:g} leaves too few springs on this map. Give at most {int(widest * 100) / 100:g}, "
            "or a larger map."
        )
    if warp.shift > LARGEST_SHIFT * warp.spacing:
        needed = warp.shift / LARGEST_SHIFT
        raise InputError(
            f"--shift {warp.shift:g} is too large for springs of {warp.spacing:g} m that must not fold. "
            f"Lower it to {LARGEST_SHIFT * warp.spacing:g}, or raise --spacing to {needed:g}"
            + (" on a larger map." if needed > widest else ".")
        )
    if (nodes := np.prod(lattice.shape)) > _MOST_NODES:
        needed = np.ceil(1.01 * warp.spacing * np.sqrt(nodes / _MOST_NODES))
        raise InputError(f"--spacing {warp.spacing:g} makes {nodes:,} nodes, too many. Give at least {needed:g}.")


def _digest(dem: Dem) -> str:
    """Reads every height, so a fault in the file shows before anything is written."""
    digest = hashlib.sha256(repr((dem.geometry.shape, affine(dem.geometry)[:6], dem.geometry.crs)).encode())
    slabs = Tiling.with_cells(dem.geometry.shape, _CELLS_AT_ONCE)
    for slab in range(len(slabs)):
        digest.update(np.nan_to_num(dem.read(slabs.window(slab)), nan=-1e30).astype("<f4").tobytes())
    return digest.hexdigest()[:12]


def _already_made(path: str, title: str) -> bool:
    import rasterio

    if not (files.exists(path) or os.path.islink(path)):
        return False
    try:
        with files.local_copy(path) as local, rasterio.open(local, driver="GTiff") as old:
            if old.descriptions == (title,):
                return True
    except OSError:
        pass
    raise InputError(f"{path} is in the way: it was not made from this DEM with these options. Choose another --out.")


def _terrain(dem: Dem, warp: Warp, lattice: Lattice, moves: Any, number: int, window: Window) -> Any:
    (tall, wide), (rows, columns) = dem.cell_metres, window
    found = np.empty(window_shape(window), "float32")
    step = max(1, _CELLS_AT_ONCE // len(found))
    for start in range(columns.start, columns.stop, step):
        part = slice(start, min(start + step, columns.stop))
        south, east = np.arange(rows.start, rows.stop) * tall, np.arange(part.start, part.stop) * wide
        cells = lattice.displacement(moves, east + 1j * south[:, None])
        cells.real /= wide
        cells.imag /= tall
        around = tuple(
            slice(max(0, own.start + int(min(0, by.min())) - 1), min(size, own.stop + int(max(0, by.max())) + 1))
            for own, by, size in zip((rows, part), (cells.imag, cells.real), dem.geometry.shape, strict=True)
        )
        source = np.ascontiguousarray(dem.read(around), "float32")
        heights = displaced(source, rows.start - around[0].start, part.start - around[1].start, cells)
        if warp.error:
            seed = (number, 1, warp.seed)
            heights += warp.error * correlated_error(south / warp.error_range, east / warp.error_range, seed)
        found[:, part.start - columns.start : part.stop - columns.start] = -heights if dem.downward else heights
    return found
