"""The files that GIS programs put beside a map, and trust over it: pyramids, masks and statistics."""

import posixpath
import re

from .. import files

_ENDINGS = re.compile(r"(?:\.(?:ovr|msk|aux|aux\.xml|rrd))+$", re.IGNORECASE)


def remove_sidecars(root: str, names: list[str]) -> None:
    """Of these files below `root`. Styles and projects are the user's work, and stay."""
    # Erdas pyramids take the place of the map's ending; the others follow it.
    owners = {*names, *(name.removesuffix(".tif") for name in names)}
    for folder in {posixpath.dirname(name) for name in names}:
        for child in files.children(files.join(root, folder)):
            name = posixpath.join(folder, child)
            if (ending := _ENDINGS.search(name)) and name[: ending.start()] in owners:
                files.remove(files.join(root, name))
