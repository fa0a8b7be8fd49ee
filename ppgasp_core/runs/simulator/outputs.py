"""Checks the output of a finished run and moves it to its place, where it appears whole and replaces nothing."""

import os
import shutil

import numpy as np

from ... import files
from ...errors import InputError
from ...formats.blame import blamed_on
from ...formats.members import companions
from ...formats.sidecars import sidecar_names
from ...geometry import Tiling
from ..sources import Run, Source

_CELLS_AT_ONCE = 1 << 22


def checked_size(source: Source, path: str) -> float:
    """The sum of the values, which are all read as ingest will read them."""
    if not os.path.exists(path):
        raise InputError(f"there is no {path}. Have it write to {{output}}, or name its file in simulator.output.")
    total, valued = 0.0, False
    with source.open(path) as opened:
        field = source.one_run(opened, Run("", path, None, ""))
        tiling = Tiling.with_cells(field.geometry.shape, _CELLS_AT_ONCE if field.windowed else field.geometry.cells)
        for tile in range(len(tiling)):
            with blamed_on(path):
                values = field.read(tiling.window(tile))
            total, valued = total + np.nansum(values, dtype=float), valued or not np.isnan(values).all()
    if not np.isfinite(total):
        raise InputError(f"{path}: it holds infinite values.")
    if not valued:
        raise InputError(f'{path}: every cell is no-data. Set runs.nodata = "zero" if that means dry.')
    return float(total)


def move_output(path: str, target: str) -> None:
    """Safe to repeat from any point. The sidecars go first, as the run counts once the file itself is there."""
    for side in [] if os.path.isdir(path) else companions(path):
        there = _renamed(side, path, target)
        if not (files.exists(there) and files.read_bytes(there) == files.read_bytes(side)):
            _put(side, there)
    _put(path, target)
    files.remove(path)


def _renamed(side: str, path: str, target: str) -> str:
    """A sidecar is named after its file. A mesh keeps its own name."""
    if side not in sidecar_names(path):
        return files.join(target.rpartition("/")[0], files.name_of(side))
    old, new = (
        each if side.startswith(path) else os.path.splitext(each.removesuffix(".gz"))[0] for each in (path, target)
    )
    return new + side.removeprefix(old)


def _put(path: str, target: str) -> None:
    _check_free(path, target)
    if files.is_remote(target):
        if os.path.isdir(path):
            raise InputError(
                f"{path} is a folder, which would be seen half-written at {target}. Keep the runs on a disk."
            )
        with files.reached(target) as (fs, inner):
            fs.put_file(path, inner)
        return
    os.makedirs(os.path.dirname(target), exist_ok=True)
    _flush(path)
    try:
        # Unlike renaming, linking cannot replace a file.
        (os.rename if os.path.isdir(path) else os.link)(os.path.realpath(path), target)
    except FileExistsError:
        raise
    except OSError:
        # It is another disk, or one without links.
        copy = os.path.join(os.path.dirname(target), f".{files.name_of(target)}.partial")
        files.remove(copy)
        (shutil.copytree if os.path.isdir(path) else shutil.copyfile)(path, copy)
        _flush(copy)
        _check_free(path, target)
        os.rename(copy, target)


def _check_free(path: str, target: str) -> None:
    if files.exists(target) or os.path.lexists(target):
        raise InputError(f"{target} is in the way of {path}. Move it away.")


def _flush(path: str) -> None:
    """Otherwise a power cut could leave the name without its content."""
    for name in [os.path.join(path, name) for name in files.tree(path)] if os.path.isdir(path) else [path]:
        with open(name, "rb") as stream:
            os.fsync(stream.fileno())
