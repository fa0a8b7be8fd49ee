"""Arrays and text, compressed for the page. packing.js reads them."""

import base64
import json
import zlib
from typing import Any

import numpy as np

from ..results.base import Json

_MANTISSA_BITS, _EXPONENT_OFFSET, _NOT_A_NUMBER = {3: 10, 5: 17}, 400, 1


def _deflated(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 5)).decode()


def pack_json(content: object) -> str:
    return _deflated(json.dumps(content, separators=(",", ":")).encode())


def pack_array(values: Any) -> Json:
    """Floats, integers or bytes. All first bytes come first, then all second ones, which compresses better."""
    kind = {"f": "<f8", "i": "<i4", "u": "u1"}[values.dtype.kind]
    flat = np.ascontiguousarray(values, kind).ravel()
    return {"kind": values.dtype.kind, "bytes": _deflated(flat.view("u1").reshape(len(flat), -1).T.tobytes())}


def pack_rounded(values: Any, digits: int) -> Json:
    """Each value as its decimal digits and exponent, so that the page shows it rounded once, however small it is."""
    flat = values.ravel()
    codes = np.where(np.isnan(flat), _NOT_A_NUMBER, 0).astype("int32")
    some = np.abs(flat) > 0
    sizes = np.clip(np.abs(flat[some], dtype=float), 1e-300, np.finfo(float).max)
    exponents = np.floor(np.log10(sizes)).astype("int32") - (digits - 1)
    mantissas = np.rint(sizes / 10.0**exponents).astype("int32")
    codes[some] = np.sign(flat[some]) * ((exponents + _EXPONENT_OFFSET) << _MANTISSA_BITS[digits] | mantissas)
    return pack_array(codes) | {"digits": digits, "bits": _MANTISSA_BITS[digits], "offset": _EXPONENT_OFFSET}
