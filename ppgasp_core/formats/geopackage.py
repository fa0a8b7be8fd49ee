"""Writes features and their columns for GIS programs, as GeoPackage 1.2: older programs warn of newer versions.

SQLite alone writes it, since GDAL's vector drivers come only with the `gis` extra.
"""

import os
import shutil
import sqlite3
import struct
import tempfile
from contextlib import closing
from typing import Any

import numpy as np

from .. import files
from .crs import crs_name, parse_crs
from .maps import LON_LAT

MOST_COLUMNS = 1998
"""SQLite's limit, less the key and the geometry."""
_FIXED_DATE = "2000-01-01T00:00:00.000Z"
"""The same results then have the same bytes."""
_TYPES = ("POINT", "LINESTRING", "LINESTRING", "POLYGON", "MULTIPOINT", "MULTILINESTRING", "MULTIPOLYGON", "GEOMETRY")
_UNDEFINED, _OWN_SYSTEM = -1, 100_000
_LITTLE_ENDIAN, _WITH_ENVELOPE, _EMPTY = 1, 2, 16
_SCHEMA = """
PRAGMA application_id = 0x47504B47;
PRAGMA user_version = 10200;
CREATE TABLE gpkg_spatial_ref_sys (
    srs_name TEXT NOT NULL, srs_id INTEGER NOT NULL PRIMARY KEY, organization TEXT NOT NULL,
    organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT);
INSERT INTO gpkg_spatial_ref_sys VALUES
    ('Undefined Cartesian SRS', -1, 'NONE', -1, 'undefined', NULL),
    ('Undefined geographic SRS', 0, 'NONE', 0, 'undefined', NULL);
CREATE TABLE gpkg_contents (
    table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE, description TEXT DEFAULT '',
    last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
    min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE, srs_id INTEGER REFERENCES gpkg_spatial_ref_sys(srs_id));
CREATE TABLE gpkg_geometry_columns (
    table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents(table_name), column_name TEXT NOT NULL,
    geometry_type_name TEXT NOT NULL, srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys(srs_id),
    z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name));
CREATE TABLE gpkg_extensions (
    table_name TEXT, column_name TEXT, extension_name TEXT NOT NULL, definition TEXT NOT NULL, scope TEXT NOT NULL,
    UNIQUE (table_name, column_name, extension_name));
"""


def write_geopackage(path: str, shapes: Any, crs: str | None, shared: dict[str, Any], columns: dict[str, Any]) -> None:
    """`shapes` are WKB, and NaN is null. Columns that do not fit go to further layers, which all have the `shared`."""
    import shapely

    room, names = MOST_COLUMNS - len(shared), list(columns)
    parsed, kind, heights = _of_one_type(shapely.from_wkb(shapes))
    boxes = shapely.bounds(parsed)
    extent = [*np.fmin.reduce(boxes[:, :2]), *np.fmax.reduce(boxes[:, 2:])]
    envelopes = boxes[:, [0, 2, 1, 3]]
    # SQLite needs a disk with locks.
    with tempfile.TemporaryDirectory(prefix="ppgasp-") as folder:
        local = os.path.join(folder, "places.gpkg")
        with closing(sqlite3.connect(local)) as database, database:
            database.executescript(f"PRAGMA synchronous = OFF; {_SCHEMA}")
            _add_system(database, LON_LAT)
            system = _add_system(database, crs) if crs else _UNDEFINED
            blobs = _blobs(shapely.to_wkb(parsed, flavor="iso"), envelopes, system)
            for number, first in enumerate(range(0, len(names), room), 1):
                layer = f"places_{number}" if first else "places"
                _insert(database, "gpkg_contents", layer, "features", layer, "", _FIXED_DATE, *extent, system)
                _insert(database, "gpkg_geometry_columns", layer, "geom", kind, system, heights, 0)
                own = shared | {name: columns[name] for name in names[first : first + room]}
                _add_features(database, layer, kind, blobs, own)
                _add_index(database, layer, envelopes)
        with files.produced(path) as partial:
            shutil.copyfile(local, partial)


def _of_one_type(shapes: Any) -> tuple[Any, str, int]:
    """Some programs open only layers of one type. Also gives whether no shape (0), all (1) or some (2) have heights."""
    import shapely

    types, drawn = shapely.get_type_id(shapes), shapely.get_num_coordinates(shapes) > 0
    kinds, heights = {_TYPES[each] for each in np.unique(types) if each >= 0}, set(shapely.has_z(shapes[drawn]))
    z = 2 if len(heights) > 1 else int(any(heights))
    if len({kind.removeprefix("MULTI") for kind in kinds}) != 1 or z == 2:
        return shapes, "GEOMETRY", z
    kind = max(kinds, key=len)
    if len(kinds) > 1:
        single, shapes = (types >= 0) & (types != _TYPES.index(kind)), shapes.copy()
        shapes[single] = getattr(shapely, f"{kind.lower()}s")(shapes[single, None])
    return shapes, kind, z


def _insert(database: sqlite3.Connection, table: str, *row: Any) -> None:
    database.execute(f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def _add_system(database: sqlite3.Connection, crs: str) -> int:
    # A GeoPackage has longitudes first, whatever its system says.
    name = crs_name(crs).replace(LON_LAT, "EPSG:4326")
    authority, _, code = name.partition(":")
    authority, number = (authority, int(code)) if authority.isalpha() and code.isdigit() else ("NONE", _OWN_SYSTEM)
    definition = parse_crs(name).to_wkt()
    _insert(database, "gpkg_spatial_ref_sys", definition.split('"')[1], number, authority, number, definition, None)
    return number


def _blobs(shapes: Any, envelopes: Any, system: int) -> list[bytes | None]:
    boxed, empty = (struct.pack("<2sBBi", b"GP", 0, _LITTLE_ENDIAN | flag, system) for flag in (_WITH_ENVELOPE, _EMPTY))
    return [
        shape and (empty if nowhere else boxed + envelope.tobytes()) + shape
        for shape, envelope, nowhere in zip(shapes, envelopes.astype("<f8"), np.isnan(envelopes[:, 0]), strict=True)
    ]


def _add_features(database: sqlite3.Connection, layer: str, kind: str, blobs: Any, columns: dict[str, Any]) -> None:
    declared, values = [], []
    for name, column in columns.items():
        text, quoted = column.dtype.kind in "OU", name.replace('"', '""')
        declared.append(f'"{quoted}" {"TEXT" if text else "REAL"}')
        values.append(column if text else np.asarray(column, float))
    key = "fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL"
    database.execute(f"CREATE TABLE {layer} ({key}, geom {kind}, {', '.join(declared)})")
    database.executemany(f"INSERT INTO {layer} VALUES (NULL, ?{', ?' * len(values)})", zip(blobs, *values, strict=True))


def _add_index(database: sqlite3.Connection, layer: str, envelopes: Any) -> None:
    """The standard's R-tree, with the triggers that keep it true when a GIS program edits the layer."""
    index = f"rtree_{layer}_geom"
    try:
        database.execute(f"CREATE VIRTUAL TABLE {index} USING rtree(id, minx, maxx, miny, maxy)")
    except sqlite3.OperationalError:
        return  # SQLite can be built without R-trees, and the file is valid without one.
    drawn = np.flatnonzero(~np.isnan(envelopes[:, 0]))
    rows = zip((drawn + 1).tolist(), *envelopes[drawn].T, strict=True)
    database.executemany(f"INSERT INTO {index} VALUES (?, ?, ?, ?, ?)", rows)
    definition = "http://www.geopackage.org/spec120/#extension_rtree"
    _insert(database, "gpkg_extensions", layer, "geom", "gpkg_rtree_index", definition, "write-only")
    has_shape = "(NEW.geom NOTNULL AND NOT ST_IsEmpty(NEW.geom))"
    box = ", ".join(f"ST_{edge}(NEW.geom)" for edge in ("MinX", "MaxX", "MinY", "MaxY"))
    add, drop = f"INSERT OR REPLACE INTO {index} VALUES (NEW.fid, {box});", f"DELETE FROM {index} WHERE id"
    for name, event, condition, action in (
        ("insert", "INSERT", has_shape, add),
        ("update1", "UPDATE OF geom", f"OLD.fid = NEW.fid AND {has_shape}", add),
        ("update2", "UPDATE OF geom", f"OLD.fid = NEW.fid AND NOT {has_shape}", f"{drop} = OLD.fid;"),
        ("update3", "UPDATE", f"OLD.fid != NEW.fid AND {has_shape}", f"{drop} = OLD.fid; {add}"),
        ("update4", "UPDATE", f"OLD.fid != NEW.fid AND NOT {has_shape}", f"{drop} IN (OLD.fid, NEW.fid);"),
        ("delete", "DELETE", "OLD.geom NOTNULL", f"{drop} = OLD.fid;"),
    ):
        database.execute(f"CREATE TRIGGER {index}_{name} AFTER {event} ON {layer} WHEN {condition} BEGIN {action} END")
