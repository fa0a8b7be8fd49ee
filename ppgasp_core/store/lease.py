"""Object stores have no locks. The holder keeps rewriting an object, and one that stands still is dead."""

import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from .. import files
from ..errors import ClusterError
from ..outages import code

_OVERTAKEN = ("PreconditionFailed", "412", "ConditionalRequestConflict", "409")
_NO_CONDITIONS = ("NotImplemented", "501", "InvalidArgument", "InvalidRequest", "ParamValidationError")


class _Version(NamedTuple):
    content: bytes
    tag: str | None


class Lease:
    """The object names its holder, so a write whose answer was lost can still be told from another run's."""

    def __init__(self, path: str, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self._holder = uuid.uuid4().bytes
        self._conditional = files.is_s3(path)
        self._turn = threading.Lock()

    def take(self, on_wait: Callable[[], None]) -> None:
        seen, since, rounds = None, time.monotonic(), 0
        while not self._create(self.path):
            if (current := self._read()) and self._is_ours(current):
                return
            if current and seen is None:
                on_wait()
            if current and current.content != seen:
                seen, since, rounds = current.content, time.monotonic(), 0
            elif current and time.monotonic() - since > self.seconds:
                # Where If-Match is ignored, only the run that creates this marker takes over. It may die before it
                # does, so each round has its own.
                marker = f"{self.path}.{current.content.hex()}" + f".{rounds}" * bool(rounds)
                if self._create(marker) and self._replace(current):
                    return
                since, rounds = time.monotonic(), rounds + 1
            time.sleep(self.seconds / 30)

    def renew(self) -> bool:
        """False if the lease is no longer ours."""
        with self._turn:
            for _ in range(3):
                if not (current := self._read()) or not self._is_ours(current):
                    return False
                if self._replace(current):
                    return True
        raise ClusterError(f"{self.path}: the storage keeps refusing to renew this lock. Run again to resume.")

    def release(self) -> None:
        # If the storage is away, the lock frees itself.
        with self._turn, suppress(ClusterError):
            if (current := self._read()) and self._is_ours(current):
                self._change(current, "delete_object", lambda fs, inner: fs.rm_file(inner))

    def _is_ours(self, version: _Version) -> bool:
        return version.content.startswith(self._holder)

    def _content(self) -> bytes:
        return self._holder + uuid.uuid4().bytes

    def _read(self) -> _Version | None:
        with suppress(FileNotFoundError), files.reached(self.path) as (fs, inner):
            # The tag first: it is then never newer than the content that is judged.
            tag = fs.info(inner).get("ETag")
            return _Version(fs.cat_file(inner), tag)
        return None

    def _create(self, path: str) -> bool:
        with files.reached(path) as (fs, inner):
            try:
                fs.pipe_file(inner, self._content(), mode="create")
                return True
            except OSError as error:
                if isinstance(error, FileExistsError) or code(error) in _OVERTAKEN:
                    return False
                if code(error) != "AccessDenied":
                    raise
        raise PermissionError("access is denied")

    def _replace(self, version: _Version) -> bool:
        content = self._content()
        return self._change(version, "put_object", lambda fs, inner: fs.pipe_file(inner, content), Body=content)

    def _change(self, version: _Version, method: str, plainly: Callable[[Any, str], object], **more: bytes) -> bool:
        """Only if the object is still this version, where the server can see to that."""
        with suppress(FileNotFoundError), files.reached(self.path) as (fs, inner):
            if self._conditional and version.tag:
                bucket, _, key = inner.partition("/")
                try:
                    fs.call_s3(method, Bucket=bucket, Key=key, IfMatch=version.tag, **more)
                    return True
                except Exception as error:
                    if code(error) in _OVERTAKEN:
                        return False
                    if code(error) not in _NO_CONDITIONS:
                        raise
                    self._conditional = False
            plainly(fs, inner)
            return True
        return False
