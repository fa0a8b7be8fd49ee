"""Files of places: a table of points, GeoJSON, GeoPackage or a shapefile."""

import json
import os
import re
import sqlite3
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import files
from ..errors import InputError, import_extra, listing, nearest
from .crs import crs_name, parse_crs, same_crs
from .detection import detect
from .field import Request
from .maps import LON_LAT
from .members import members
from .point_tables import AXIS_NAMES
from .readers import read_table
from .table import Table, plain_name
from .text import read_text

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SHAPEFILE_MARK, _SQLITE_MARK = b"\0\0\x27\x0a", b"SQLite format 3\0"
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".csv.gz", ".tsv.gz")
_UNREAD_SUFFIXES = (".kml", ".kmz", ".gml", ".gdb", ".gpx", ".fgb", ".parquet", ".dxf", ".dbf", ".shx", ".vrt")


@dataclass(frozen=True)
class Features:
    shapes: Any
    """Shapely's, or None."""
    crs: str | None
    names: list[str]
    columns: list[Sequence[Any]]
    lines: list[int] | None = None
    """Where each row of a table stands."""
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def column(self, name: str, path: str) -> int:
        if not self.names:
            raise InputError(f"it has no columns, so none is called {name!r}. Add it, or a shapefile's .dbf")
        return Table(path, self.names, [], []).index(name)

    def where(self, rows: Any) -> str:
        return f"line {listing(np.take(self.lines, rows), 5)}" if self.lines else f"feature {listing(rows + 1, 5)}"


def place_files(path: str) -> list[str]:
    """The file, and those beside it whose content matters."""
    if path.lower().endswith(".shp"):
        return [path, *(name for end, name in _shapefile_parts(path).items() if end != ".shp")]
    return list(members([path]).get(path) or [path])


def read_features(
    path: str, layer: str | None, crs: str | None, decimal: str | None, runs_crs: str | None
) -> Features | None:
    """None for a raster. `crs` stands where the file states none."""
    if path.lower().endswith(_UNREAD_SUFFIXES):
        raise InputError("places are not read from this format. Give a GeoPackage, GeoJSON, .shp or table of points")
    found = read_drawn(path, layer, crs)
    if found is None and _is_table(path):
        found = _table(path, layer, crs, decimal, runs_crs)
    return found


def read_drawn(path: str, layer: str | None = None, crs: str | None = None) -> Features | None:
    """GeoJSON, a GeoPackage or a shapefile. None for any other file."""
    suffix = os.path.splitext(path.lower().removesuffix(".gz"))[1]
    if suffix in (".geojson", ".json"):
        found: Features | None = _geojson(path, crs)
    elif suffix in (".gpkg", ".shp", ".zip"):
        # GDAL sees only a copy under our own name, whose first bytes leave it no choice of driver.
        with tempfile.TemporaryDirectory(prefix="ppgasp-") as folder:
            found = (_geopackage if suffix == ".gpkg" else _shapefile)(path, layer, os.path.join(folder, "places"))
    else:
        return None
    return found and replace(found, crs=one_crs(found.crs, crs))


def one_crs(stated: str | None, given: str | None) -> str | None:
    if stated and given and not same_crs(*(crs_name(each).replace(LON_LAT, "EPSG:4326") for each in (stated, given))):
        raise InputError(f"it states the coordinate system {stated[:60]}, but crs is {given[:60]}. Remove crs")
    return stated or (given and crs_name(given))


def _is_table(path: str) -> bool:
    if path.lower().endswith(_TABLE_SUFFIXES) or not path.lower().endswith((".txt", ".dat", ".xyz")):
        return path.lower().endswith(_TABLE_SUFFIXES)
    with files.local_copy(path) as local:
        return detect(local) == "table"


def _table(path: str, sheet: str | None, crs: str | None, decimal: str | None, runs_crs: str | None) -> Features:
    import shapely

    notes: list[str] = []
    table = read_table(path, Request(decimal=decimal, sheet=sheet), notes.append)
    if table.commented:
        notes.append(f"line {listing(table.commented, 5)} starts with #, and was left out. If it is a place, write '#.")
    names = [plain_name(name) for name in table.names]
    *plain, degrees = (
        [[at for at, name in enumerate(names) if own.fullmatch(name)] for own in pair] for pair in AXIS_NAMES
    )
    # Longitudes need no guess at their system, so they come first where the runs can take them.
    degrees_first = parse_crs(crs).is_geographic if crs else runs_crs is not None
    pair = next(filter(all, [degrees, *plain] if degrees_first else [*plain, degrees]), None)
    if pair is None:
        raise InputError(
            f"none of its columns ({listing(table.names)}) are the places' positions. "
            "Call two of them x and y, easting and northing, or lon and lat"
        )
    if len(pair[0] + pair[1]) > 2:
        raise InputError(f"{listing(table.names[at] for at in pair[0] + pair[1])} could all be positions. Keep two")
    points = table.numbers_at(pair[0] + pair[1], allow_missing=True)
    shapes = np.where(np.isnan(points).any(axis=1), np.array(None), shapely.points(np.nan_to_num(points)))
    crs = crs_name(crs) if crs else LON_LAT if pair is degrees else runs_crs
    return Features(shapes, crs, table.names, list(zip(*table.rows, strict=True)), table.lines, table.decimal, notes)


def _geojson(path: str, crs: str | None) -> Features:
    """Not through GDAL, which would follow a link in `crs`, and turn names that look like dates into dates."""
    with files.local_copy(path) as local:
        text, guessed = read_text(local)
    content = json.loads(text)
    if not isinstance(content, dict) or content.get("type") in (None, "Topology"):
        raise InputError("it is JSON, but not GeoJSON. Save it as GeoJSON or a GeoPackage")
    features = content["features"] if content["type"] == "FeatureCollection" else [content]
    shapes, rows = np.empty(len(features), object), []
    for at, feature in enumerate(features):
        try:
            shapes[at] = _shape(feature.get("geometry") if feature.get("type", "Feature") == "Feature" else feature)
        except Exception as error:
            raise InputError(f"feature {at + 1} has a faulty geometry ({str(error)[:80]}). Mend or delete it") from None
        rows.append(({"id": feature["id"]} if "id" in feature else {}) | (feature.get("properties") or {}))
    if content.get("crs"):
        # Files from before RFC 7946 may name their own system, as urn:ogc:def:crs:EPSG::32613.
        about = content["crs"].get("properties", {})
        named = re.search(
            r"(EPSG|OGC|ESRI)[:/](?:[\d.]*[:/])?(\w+)$", about.get("name", f"EPSG:{about.get('code', '')}"), re.I
        )
        if not (named or crs):
            raise InputError('its "crs" names no known coordinate system. Save it in longitudes and latitudes')
        crs = crs_name(f"{named[1]}:{named[2]}".upper()) if named else crs
    names = list(dict.fromkeys(name for row in rows for name in row))
    notes = [f"{path} is not UTF-8, and was read as Windows-1252. Check the names."] * guessed
    return Features(shapes, crs or LON_LAT, names, [[row.get(name) for row in rows] for name in names], notes=notes)


def _shape(geometry: Any) -> Any:
    import shapely
    from shapely.geometry import shape

    def flat(nested: Any) -> Any:
        return [flat(each) for each in nested] if isinstance(nested[0], list) else nested[:2]

    if not geometry:
        return None
    if geometry["type"] == "GeometryCollection":
        return shapely.GeometryCollection([each for each in map(_shape, geometry["geometries"]) if each])
    try:
        return shape(geometry)
    except ValueError:
        # Some writers add a fourth number to each position, or a height to only some.
        return shape(geometry | {"coordinates": flat(geometry["coordinates"])})


def _save(blocks: Iterable[bytes], path: str) -> bytes:
    """Gives the first bytes."""
    with open(path, "w+b") as copy:
        copy.writelines(blocks)
        copy.seek(0)
        return copy.read(100)


def _chosen(layers: list[str], layer: str | None) -> str:
    if layer is None and len(layers) > 1:
        raise InputError(f"it has several layers: {listing(layers)}. Name one in `layer`, or save it on its own")
    if layer is not None and layer not in layers:
        raise InputError(f"it has no layer {layer!r}. {nearest(layer, layers)}")
    return layer or layers[0]


def _geopackage(path: str, layer: str | None, stem: str) -> Features | None:
    head = _save(files.read_blocks(path), f"{stem}.gpkg")
    if not head.startswith(_SQLITE_MARK) or head[68:70] != b"GP":
        raise InputError("it is not a GeoPackage. Save it again as one")
    # A GIS program that has the file open keeps the latest edits here.
    if files.exists(f"{path}-wal"):
        _save(files.read_blocks(f"{path}-wal"), f"{stem}.gpkg-wal")
    with closing(sqlite3.connect(f"{stem}.gpkg")) as database:
        listed = database.execute("SELECT table_name FROM gpkg_contents WHERE data_type = 'features'").fetchall()
    return _through_gdal(f"{stem}.gpkg", _chosen([name for (name,) in listed], layer)) if listed else None


def _shapefile_parts(path: str) -> dict[str, str]:
    found = {
        end: next(filter(files.exists, (path[:-4] + end, path[:-4] + end.upper())), "") for end in _SHAPEFILE_PARTS
    }
    return {end: name for end, name in found.items() if name} | {".shp": path}


def _unzipped(path: str, layer: str | None, stem: str) -> dict[str, bytes]:
    def blocks(name: str) -> Iterator[bytes]:
        with archive.open(name) as stream:
            yield from iter(lambda: stream.read(files.BLOCK_BYTES), b"")

    with files.local_copy(path) as local, zipfile.ZipFile(local) as archive:
        # macOS adds a hidden twin of each file.
        held = {name.lower(): name for name in archive.namelist() if not files.name_of(name).startswith("._")}
        stems = [name[:-4] for lower, name in held.items() if lower.endswith(".shp")]
        if not stems:
            return {}
        distinct = len(set(map(files.name_of, stems))) == len(stems)
        layers = {files.name_of(name) if distinct else name: name.lower() for name in stems}
        own = layers[_chosen(list(layers), layer)]
        return {end: _save(blocks(held[own + end]), stem + end) for end in _SHAPEFILE_PARTS if own + end in held}


def _shapefile(path: str, layer: str | None, stem: str) -> Features | None:
    if path.lower().endswith(".shp"):
        heads = {end: _save(files.read_blocks(name), stem + end) for end, name in _shapefile_parts(path).items()}
    elif not (heads := _unzipped(path, layer, stem)):
        return None
    if not heads[".shp"].startswith(_SHAPEFILE_MARK):
        raise InputError("it is not a shapefile. Save it again as one")
    if ".shx" not in heads:
        raise InputError("the shapefile's .shx is missing. Copy all its files: .shp, .shx, .dbf, .prj and .cpg")
    # GDAL would read the lost end as features without a geometry, or leave them out.
    promised = {end: 2 * int.from_bytes(heads[end][24:28]) for end in (".shp", ".shx")}
    if head := heads.get(".dbf"):
        rows, start, width = (int.from_bytes(head[part], "little") for part in map(slice, (4, 8, 10), (8, 10, 12)))
        promised[".dbf"] = start + rows * width
        if rows != (count := (promised[".shx"] - 100) // 8):
            raise InputError(f"it has {count:,} shapes, but its .dbf has {rows:,} rows. Save it again")
    if short := [end for end, size in promised.items() if os.path.getsize(stem + end) < size]:
        raise InputError(f"the shapefile's {short[0]} is cut off. Copy it again")
    found = _through_gdal(f"{stem}.shp", None)
    return (
        found
        if ".cpg" in heads
        else replace(found, columns=list(map(_as_utf8, found.columns)), names=_as_utf8(found.names))
    )


def _as_utf8(texts: Any) -> Any:
    """Without a .cpg, text is read as Latin-1. What is also valid UTF-8 was that."""
    if getattr(texts, "dtype", object) == object:  # noqa: E721
        with suppress(UnicodeError):
            return [text.encode("latin-1").decode() if isinstance(text, str) else text for text in texts]
    return texts


def _through_gdal(path: str, layer: str | None) -> Features:
    import shapely

    pyogrio = import_extra("pyogrio", "gis", "Reading a GeoPackage or a shapefile")
    with warnings.catch_warnings():
        # About measures that are dropped, and rings that are mended later.
        warnings.simplefilter("ignore")
        about, ids, shapes, columns = pyogrio.raw.read(path, layer=layer, return_fids=True, datetime_as_string=True)
        key = pyogrio.read_info(path, layer=layer)["fid_column"]
    # A GeoPackage's key is no column to GDAL, though it is to its users.
    names, columns = [*about["fields"], *[key] * bool(key)], [*columns, *[ids] * bool(key)]
    undefined = not about["crs"] or "Undefined" in about["crs"][:40]
    return Features(
        shapely.from_wkb(shapes, on_invalid="fix"), None if undefined else crs_name(about["crs"]), names, columns
    )
