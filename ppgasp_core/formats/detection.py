"""Tells a file's format from its content."""

import os
import re
import zipfile

from ..errors import InputError
from .adcirc_text import COUNTS_LINE
from .geotiff import CONVERT, TIFF_SIGNATURES, is_raster
from .selafin import byte_order
from .sidecars import RAW_HEADERS, has_raw_header
from .text import marked_encoding, open_bytes
from .text_grids import ESRI_KEYS, GRASS_KEYS

KNOWN_FORMATS = (
    "These are read: NetCDF, HDF5, Zarr, GeoTIFF and GDAL's other self-contained rasters, TITAN2D, ESRI, GRASS and "
    "Surfer grids, ADCIRC text, Selafin, MATLAB, NumPy, R, and tables (CSV, xlsx, XYZ, fgmax, Tephra2). "
    "Convert it to one of them"
)
ARCINFO_HEADERS = ("hdr.adf", "HDR.ADF")
_SIGNATURES = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "geotiff": TIFF_SIGNATURES,
    "npy": (b"\x93NUMPY",),
    "matlab": (b"MATLAB 5.0 MAT", b"MATLAB 7.0 MAT", b"MATLAB 7.3 MAT"),
    "r": (b"RDX", b"RDA2", b"RDA3", b"X\n\0\0\0"),
}
_SUFFIXES = {
    "netcdf": (".nc", ".nc4", ".h5", ".hdf5"),
    "geotiff": (".tif", ".tiff"),
    "r": (".rds", ".rda", ".rdata"),
}
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_POINTER = re.compile(r"\s*<(\?xml[^>]*>\s*<)?(vrt|gdal|wcs|wmt?s|mrf)|datasetheader begin")
_TEXT_RASTER = re.compile(r"^(@.*,\s*grid\s*,|#points\s*$|begin_of_head|\[general\])", re.MULTILINE)


def detect(path: str) -> str:
    """The format of a local file or folder."""
    if os.path.isdir(path):
        # By name, as a store's folder may hold a million chunks.
        for kind, names in (("raster", ARCINFO_HEADERS), ("zarr", ("zarr.json", ".zgroup", ".zarray"))):
            if any(os.path.exists(os.path.join(path, name)) for name in names):
                return kind
        raise InputError("it is a folder, but not a Zarr store or an ArcInfo grid. Name a file inside it")
    with open(path, "rb") as file:
        head = file.read(2048)
    # Bare values may start like anything.
    bare = (
        _signed(head) is None and has_raw_header(path) and not path.lower().endswith((".csv", ".gz", ".xlsx", ".npz"))
    )
    if bare and not re.fullmatch(rb"[\s -~]*\n[\s -~]*", head) and is_raster(path):
        return "raster"
    with open_bytes(path) as stream:
        head = stream.read(2048)
    if not head.strip():
        raise InputError("it is empty. Copy or run it again")
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "[Content_Types].xml" not in members and not any(name.endswith(".npy") for name in members):
            raise InputError("it is a zip archive. Unpack it, and name a file inside it")
        return "excel" if "[Content_Types].xml" in members else "npz"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old .xls workbook. Save it as xlsx or CSV")
    if head.startswith((b"BZh", b"\xfd7zXZ")) and not path.lower().endswith(_SUFFIXES["r"]):
        raise InputError("it is packed with bzip2 or xz. Unpack it, or use gzip")
    if signed := _signed(head):
        if signed != "r" and path.lower().endswith(".gz"):
            raise InputError("only text is read gzipped. Unpack it first")
        return signed
    text = head.decode(marked_encoding(head) or "latin-1", errors="ignore").lower()
    if _POINTER.match(text):
        raise InputError(f"it points to other files or to a server, which are not opened. {CONVERT}")
    by_suffix = (kind for kind, ends in _SUFFIXES.items() if path.lower().endswith(ends))
    return _text_format(text) or next(by_suffix, None) or _other_format(path, text)


def _signed(head: bytes) -> str | None:
    kinds = (kind for kind, signatures in _SIGNATURES.items() if head.startswith(signatures))
    return "selafin" if byte_order(head) else next(kinds, None)


def _text_format(text: str) -> str | None:
    first = text.lstrip().partition("\n")[0]
    words = first.split()
    if first.replace(" ", "").startswith("nx="):
        return "titan2d"
    if len(words) > 1 and words[0] in ESRI_KEYS[:7]:
        return "esri_ascii"
    if {line.partition(":")[0].strip() for line in text.lstrip().splitlines()[:3]} <= set(GRASS_KEYS) and ":" in first:
        return "grass_ascii"
    if words[:1] == ["dsaa"]:
        return "surfer_ascii"
    return "adcirc" if COUNTS_LINE.match(text.partition("\n")[2]) else None


def _other_format(path: str, text: str) -> str:
    name, binary = path.lower(), _BINARY.search(text)
    if binary and name.endswith(".mat"):
        return "matlab"
    if name.endswith(RAW_HEADERS):
        raise InputError("it is a raster's header. Name the file of values beside it")
    if (binary or _TEXT_RASTER.search(text) or name.endswith(".dem")) and is_raster(path):
        return "raster"
    # A stray control character does not unmake a table.
    if (binary and "\0" in text) or re.match(r"\s*(<[?a-z]|[{]|# vtk)", text):
        raise InputError(f"it is in an unknown format. {KNOWN_FORMATS}")
    return "table"
