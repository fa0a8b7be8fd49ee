"""Bytes that are set aside for a while: in memory while they are few, then in a file that no kill can leave behind."""

import os
import tempfile
import threading
from collections.abc import Hashable

from .. import files

_IN_MEMORY = 1 << 25


class Spool:
    def __init__(self, folder: str) -> None:
        """If the folder is not on a disk, the file goes to the machine's temporary one."""
        local = None if files.is_remote(folder) else folder
        if local:
            os.makedirs(local, exist_ok=True)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=local)  # noqa: SIM115
        self._places: dict[Hashable, tuple[int, int]] = {}
        self._lock = threading.Lock()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._places

    def __setitem__(self, key: Hashable, content: bytes) -> None:
        with self._lock:
            self._places[key] = self._file.seek(0, os.SEEK_END), self._file.write(content)

    def __getitem__(self, key: Hashable) -> bytes:
        start, size = self._places[key]
        with self._lock:
            self._file.seek(start)
            return self._file.read(size)

    def close(self) -> None:
        self._file.close()
