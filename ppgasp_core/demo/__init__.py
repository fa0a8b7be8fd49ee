"""The bundled studies."""

import os
from importlib import resources
from typing import NamedTuple

from .. import files
from ..errors import InputError

_FILES = ("study.toml", "README.md", "train.csv", "train.nc", "test.csv", "test.nc")


class Demo(NamedTuple):
    source: str
    """Its folder in this package."""
    own_files: tuple[str, ...]
    out: str
    notice: str


DEMOS = {
    "colima": Demo(
        ".",
        ("mask.asc",),
        "ppgasp-demo",
        "The demo is an illustration on real TITAN2D runs, not a hazard assessment of Colima.",
    ),
    "tsunami": Demo(
        "tsunami",
        ("land.nc", "made-up-buildings.csv"),
        "ppgasp-demo-tsunami",
        "The demo is an illustration on real ANUGA runs. Its coast, its buildings and its waves' rates are made up.",
    ),
}


def write_demo(folder: str, demo: str = "colima") -> str:
    """Copy the study into a folder and return its study file. An earlier copy is kept, edits included."""
    source, names = resources.files(__name__) / DEMOS[demo].source, (*_FILES, *DEMOS[demo].own_files)
    content = {os.path.join(folder, name): (source / name).read_bytes() for name in names}
    there = [path for path in content if os.path.exists(path)]
    runs = os.path.join(folder, "train.nc")
    earlier_copy = runs in there and files.read_bytes(runs) == content[runs]
    foreign = [path for path in there if not earlier_copy and files.read_bytes(path) != content[path]]
    if foreign or os.path.isfile(folder):
        raise InputError(f"{(foreign or [folder])[0]} is in the way of the demo. Choose another folder with --out.")
    for path in content.keys() - there:
        files.write_bytes(os.path.abspath(path), content[path])
    return os.path.abspath(os.path.join(folder, "study.toml"))
