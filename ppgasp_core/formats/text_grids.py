"""TITAN2D, ESRI, GRASS and Surfer ASCII grids.

GDAL reads most of them too, but turns a garbled value into zero. Here every value must parse.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from .crs import crs_name
from .field import ZERO_NODATA_NOTE, Field, Request, blank, check_size
from .text import OPEN_END_NOTE, open_text

MOST_TEXT_CELLS = 250_000_000
_LONGEST_HEADER_LINE = 1000
_CHARACTERS_AT_ONCE = 1 << 22
_TITAN_AXIS = r"\s*N{0}\s*=\s*(\d{{1,30}})\s*:\s*{0}\s*=\s*\{{([^,]*),([^,]*)\}}\s*"
_TITAN_UNITS = {"pileheight": "m", "maxpileheight": "m"}
ESRI_KEYS = (
    "ncols",
    "nrows",
    "xllcorner",
    "yllcorner",
    "xllcenter",
    "yllcenter",
    "cellsize",
    "dx",
    "dy",
    "nodata_value",
)
GRASS_KEYS = ("north", "south", "east", "west", "rows", "cols", "null", "type", "multiplier")
_SURFER_BLANK = 1.7014e38
_NUMBER_SPELLINGS = str.maketrans("dD,", "ee.")
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d*)([+-]\d{3})")


@contextmanager
def open_titan2d(path: str, request: Request) -> Iterator[Field]:
    """Three header lines with the outer edges, then the rows from the south."""
    with open_text(path) as stream:
        lines = [_header_line(stream) for _ in range(3)]
        (columns, west, east), (rows, south, north) = (
            _titan_axis(lines[0], "x", 1),
            _titan_axis(lines[1], "y", 2),
        )
        label = lines[2].strip().removesuffix("=").strip()
        if not re.fullmatch(r"[A-Za-z][\w ]*", label):
            raise InputError(f"line 3 should be a label such as Pileheight=, not {lines[2][:40]!r}. Write it again")
        values, notes = _read_values(stream, (rows, columns), "", by_line=True)
    y, x = _centres(south, (north - south) / rows, rows), _centres(west, (east - west) / columns, columns)
    geometry = Geometry.grid(y, x, units=_TITAN_UNITS.get(label.lower()))
    yield Field.of(values, geometry, quantity=f"label:{label.lower()}", notes=notes)


def _titan_axis(line: str, name: str, number: int) -> tuple[int, float, float]:
    found = re.fullmatch(_TITAN_AXIS.format(name), line, re.IGNORECASE)
    if found is None:
        raise InputError(
            f"line {number} should read N{name}=…: {name.upper()}={{low, high}}, not {line[:60]!r}. Write it again"
        )
    low, high = _number(found[2], f"line {number}"), _number(found[3], f"line {number}")
    if not (low < high and np.isfinite(high - low)):
        raise InputError(f"line {number} gives the edges {low:g} to {high:g}, which hold no cell. Write it again")
    return int(found[1]), low, high


@contextmanager
def open_esri_ascii(path: str, request: Request) -> Iterator[Field]:
    """Keyword lines, then the rows from the north."""
    header: dict[str, float] = {}
    with open_text(path) as stream:
        while (words := (line := _header_line(stream)).split()) and words[0].lower() in ESRI_KEYS:
            # Ash3d gives both sides of a cell on one line.
            keys = ["dx", "dy"] if words[0].lower() == "cellsize" and len(words) == 3 else [words[0].lower()]
            if len(words) != len(keys) + 1:
                raise InputError(f"the header line {line[:60]!r} should be a keyword and one number. Mend it")
            header |= {key: _number(word, words[0]) for key, word in zip(keys, words[1:], strict=True)}
        rows, columns = (_whole_number(header, key) for key in ("nrows", "ncols"))
        values, notes = _read_values(stream, (rows, columns), line, by_line=False)
    y, x = _esri_axis(header, "y", rows)[::-1], _esri_axis(header, "x", columns)
    nodata = header.get("nodata_value")
    notes += (ZERO_NODATA_NOTE,) * (nodata == 0)
    yield Field.of(blank(values, nodata), Geometry.grid(y, x, _sidecar_crs(path)), notes=notes)


@contextmanager
def open_grass_ascii(path: str, request: Request) -> Iterator[Field]:
    """Lines of `keyword: value` with the outer edges, then the rows from the north."""
    header: dict[str, str] = {}
    with open_text(path) as stream:
        while (key := (line := _header_line(stream)).partition(":")[0].strip().lower()) in GRASS_KEYS:
            header[key] = line.partition(":")[2].strip()
        if lacking := [key for key in GRASS_KEYS[:6] if key not in header]:
            raise InputError(f"its header lacks {' and '.join(lacking)}. Write it again with r.out.ascii")
        rows, columns = (_whole_number({key: _number(header[key], key)}, key) for key in ("rows", "cols"))
        null = header.get("null", "*")
        nodata = _number(null, "null") if re.match(r"[+-]?\.?\d", null) else None
        blanks = ("*", null) if nodata is None else ("*",)
        values, notes = _read_values(stream, (rows, columns), line, by_line=False, blanks=blanks)
    north, south, east, west = (_grass_edge(header[key], key) for key in GRASS_KEYS[:4])
    if east <= west and header["east"][-1] in "EWew":
        east += 360
    if not (south < north and west < east and np.isfinite(north - south + east - west)):
        raise InputError("its header's edges hold no cell. Write it again with r.out.ascii")
    y, x = _centres(south, (north - south) / rows, rows)[::-1], _centres(west, (east - west) / columns, columns)
    values = blank(values, nodata) * _number(header.get("multiplier", "1"), "multiplier")
    yield Field.of(values, Geometry.grid(y, x, _sidecar_crs(path)), notes=notes + (ZERO_NODATA_NOTE,) * (nodata == 0))


def _grass_edge(word: str, key: str) -> float:
    """GRASS writes degrees as 122:15:30W."""
    if not re.fullmatch(r"[\d.]+(:[\d.]+){0,2}[NSEWnsew]", word):
        return _number(word, key)
    degrees = sum(_number(part, key) / 60**at for at, part in enumerate(word[:-1].split(":")))
    return -degrees if word[-1] in "SWsw" else degrees


@contextmanager
def open_surfer_ascii(path: str, request: Request) -> Iterator[Field]:
    """DSAA, the counts, the outer centres in x and y, the values' range, then the rows from the south."""
    with open_text(path) as stream:
        words = [word for _ in range(5) for word in _header_line(stream).split()][1:]
        if len(words) != 8:
            raise InputError("the four lines after DSAA should hold two numbers each. Write it again")
        columns, rows, west, east, south, north = (_number(word, "its header") for word in words[:6])
        shape = _whole_number({"ny": rows}, "ny"), _whole_number({"nx": columns}, "nx")
        values, notes = _read_values(stream, shape, "", by_line=False)
    values[np.isfinite(values) & (values >= _SURFER_BLANK)] = np.nan
    y, x = np.linspace(south, north, shape[0]), np.linspace(west, east, shape[1])
    yield Field.of(values, Geometry.grid(y, x, _sidecar_crs(path)), notes=notes)


def _whole_number(header: dict[str, float], key: str) -> int:
    if not header.get(key, 0.5).is_integer():
        raise InputError(f"its header needs {key} with a whole number. Mend it")
    return int(header[key])


def _esri_axis(header: dict[str, float], name: str, count: int) -> Any:
    step = header.get(f"d{name}", header.get("cellsize", np.nan))
    edge = header.get(f"{name}llcorner", header.get(f"{name}llcenter", np.nan) - step / 2)
    if not (step > 0 and np.isfinite(edge + step * count)):
        raise InputError(
            f"its header needs a positive cellsize (or dx and dy), and {name}llcorner or {name}llcenter. Mend it"
        )
    return _centres(edge, step, count)


def _sidecar_crs(path: str) -> str | None:
    sidecar = Path(path.removesuffix(".gz")).with_suffix(".prj")
    try:
        return crs_name(sidecar.read_text("latin-1")) if sidecar.is_file() else None
    except InputError:
        return None


def _centres(edge: float, step: float, count: int) -> Any:
    return edge + (np.arange(count) + 0.5) * step


def _header_line(stream: IO[str]) -> str:
    while (line := stream.readline(_LONGEST_HEADER_LINE)).isspace():
        pass
    return line


def _number(word: str, place: str) -> float:
    try:
        return float(word.translate(_NUMBER_SPELLINGS).replace("_", "?"))
    except ValueError:
        # Fortran drops the E of a three-digit exponent.
        if parts := _BARE_EXPONENT.fullmatch(word.strip()):
            return _number("e".join(parts.groups()), place)
        raise InputError(f"{place} holds {word.strip()[:40]!r}, which is not a number. Write it again") from None


def _read_values(
    stream: IO[str], shape: tuple[int, int], start: str, by_line: bool, blanks: tuple[str, ...] = ()
) -> tuple[Any, tuple[str, ...]]:
    check_size(shape, MOST_TEXT_CELLS, "Check its header; save larger grids as NetCDF, Zarr or GeoTIFF")
    values, filled, rest = np.empty(shape[0] * shape[1], "float32"), 0, start
    while True:
        more = stream.read(_CHARACTERS_AT_ONCE)
        text = rest + more
        if by_line and filled == 0:
            _check_first_row(text, shape[1])
        words = text.split()
        rest = words.pop() if more and words and not text[-1].isspace() else ""
        if filled + len(words) > len(values) or len(rest) > _LONGEST_HEADER_LINE:
            raise InputError(f"it holds more than the {shape[0]} × {shape[1]} values of its header. Write it again")
        if blanks:
            words = ["nan" if word in blanks else word for word in words]
        values[filled : filled + len(words)] = _parse(words, "_" in text, filled, shape[1])
        filled += len(words)
        if not more:
            break
    if filled < len(values):
        raise InputError(
            f"it is cut off: it holds {filled:,} of the {len(values):,} values that its header promises. "
            "Copy or run it again"
        )
    return values.reshape(shape), (OPEN_END_NOTE,) * bool(text and not text[-1].isspace())


def _check_first_row(text: str, columns: int) -> None:
    row, ended, _ = text.lstrip().partition("\n")
    if ended and (found := len(row.split())) != columns:
        raise InputError(f"its first row has {found} values, but its header says Nx={columns}. Write it again")


def _parse(words: list[str], suspect: bool, before: int, columns: int) -> Any:
    with np.errstate(over="ignore"):
        try:
            if not suspect:
                return np.array(words, dtype=float).astype("float32")
        except ValueError:
            pass
        places = (f"row {at // columns + 1}, column {at % columns + 1}" for at in range(before, before + len(words)))
        return np.array(list(map(_number, words, places))).astype("float32")
