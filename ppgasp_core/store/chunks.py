"""One chunk's bytes: Zarr's codecs bytes, blosc and crc32c. A constant chunk is encoded and decoded once."""

from functools import lru_cache
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from zarr.codecs import BloscCodec, Crc32cCodec

from ..errors import InputError

_BLOSC = Blosc("lz4", 1, Blosc.SHUFFLE)


class DamagedStore(InputError):
    def __str__(self) -> str:
        path, cause = self.args
        return f"{path} is {cause}. Restore it from a copy, or rebuild the study's results with --force."


def codecs() -> list[Any]:
    return [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()]


def with_checksum(content: bytes) -> bytes:
    return content + google_crc32c.value(content).to_bytes(4, "little")  # type: ignore[no-any-return]


def checked(path: str, content: bytes | None) -> bytes:
    """The content without its checksum."""
    if content is None:
        raise DamagedStore(path, "missing")
    body = content[:-4]
    if not body or google_crc32c.value(body) != int.from_bytes(content[-4:], "little"):
        raise DamagedStore(path, "damaged: its checksum does not match")
    return body


def only_value(values: Any) -> Any:
    """The one value, bit for bit, that an array holds; None if it holds several."""
    # An axis that is only broadcast has nothing new.
    bits = values[tuple(slice(None if stride else 1) for stride in values.strides)].view(f"u{values.itemsize}")
    first = bits.flat[0]
    if bits.flat[bits.size // 2] != first or bits.max() != first or (first and bits.min() != first):
        return None
    return values.flat[0]


def compress(values: Any) -> bytes:
    return _BLOSC.encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))  # type: ignore[no-any-return]


def decompress(content: bytes, dtype: np.dtype) -> Any:
    return np.frombuffer(_BLOSC.decode(content), dtype.newbyteorder("<"))


def encode(values: Any, shape: tuple[int, ...]) -> bytes:
    """At the array's edge the values are fewer than the chunk's `shape`."""
    if values.shape != shape:
        values = np.pad(values, [(0, size - own) for size, own in zip(shape, values.shape, strict=True)])
    return with_checksum(compress(values))


@lru_cache(32)
def encode_constant(bits: bytes, dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    return encode(np.broadcast_to(np.frombuffer(bits, dtype), shape), shape)


def may_be_constant(size: int, raw_size: int) -> bool:
    """By its encoded size: LZ4 shrinks a constant about 200 times."""
    return size <= 256 + raw_size // 100


@lru_cache(64)
def decode_constant(content: bytes, dtype: np.dtype) -> Any:
    return only_value(decompress(content, dtype))
