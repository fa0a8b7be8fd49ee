"""The files beside a map that say where it lies, how its bytes are laid out, or which of its cells are blank."""

import os

RAW_HEADERS = (".hdr", ".sgrd", ".rdc")
_OTHERS = (".gri", ".grd", ".ige", ".ref", ".tab", ".aux")


def _spelled(*starts_and_ends: tuple[str, str]) -> list[str]:
    return list(dict.fromkeys(start + spelled for start, end in starts_and_ends for spelled in (end, end.upper())))


def has_raw_header(path: str) -> bool:
    """Whether a header beside the file may describe it as bare values."""
    stem, suffix = os.path.splitext(path)
    headers = _spelled((path, ".hdr"), *((stem, end) for end in RAW_HEADERS))
    return suffix.lower() not in RAW_HEADERS and any(map(os.path.isfile, headers))


def beside(path: str) -> list[str]:
    """The sidecars of a local file."""
    return list(filter(os.path.isfile, sidecar_names(path)))


def sidecar_names(path: str) -> list[str]:
    """All that a file may have. The order is part of the fingerprints of stored studies: add at the end."""
    stem, suffix = os.path.splitext(path.removesuffix(".gz"))
    world_files = (f"{suffix[:2]}{suffix[-1:]}w".lower(), f"{suffix}w".lower())
    found = _spelled(
        *((stem, end) for end in (".prj", ".tfw", ".tifw", ".wld")),
        *((path, end) for end in (".aux.xml", ".msk", ".hdr", ".aux", "-wal")),
        *((stem, end) for end in (*world_files, *RAW_HEADERS, *_OTHERS)),
    )
    return [name for name in found if name != path]
