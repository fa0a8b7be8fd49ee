"""The bundled Colima study."""

import os
from importlib import resources

from .. import files
from ..errors import InputError

_FILES = ("study.toml", "README.md", "train.csv", "train.nc", "test.csv", "test.nc", "mask.asc")


def write_demo(folder: str) -> str:
    """Copy the study into a folder and return its study file. An earlier copy is kept, edits included."""
    content = {os.path.join(folder, name): (resources.files(__name__) / name).read_bytes() for name in _FILES}
    there = [path for path in content if os.path.exists(path)]
    runs = os.path.join(folder, "train.nc")
    earlier_copy = runs in there and files.read_bytes(runs) == content[runs]
    foreign = [path for path in there if not earlier_copy and files.read_bytes(path) != content[path]]
    if foreign or os.path.isfile(folder):
        raise InputError(f"{(foreign or [folder])[0]} is in the way of the demo. Choose another folder with --out.")
    for path in content.keys() - there:
        files.write_bytes(os.path.abspath(path), content[path])
    return os.path.abspath(os.path.join(folder, "study.toml"))
