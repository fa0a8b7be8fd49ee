"""Tells a server that fails from a file that is missing or damaged.

The libraries have already asked again by the time an error gets here: botocore five times, or AWS_MAX_ATTEMPTS.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from .errors import ClusterError, InputError

_CLIENTS = ("botocore", "aiobotocore", "aiohttp")
_ABSENT = ("404", "410", "NoSuchKey", "NoSuchBucket")
# An answer to HEAD has no body, so an expired token is a bare 400 there.
_REFUSED = ("400", "401", "403", "NoCredentialsError")
_ANSWERS = (FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError)
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Outage(ClusterError):
    said = ""
    """As `code` gives it."""


def code(error: BaseException | None) -> str | None:
    """What the server or its client said, such as "SlowDown" or "503". None if the error comes from neither."""
    while error is not None and type(error).__module__.partition(".")[0] not in _CLIENTS:
        error = error.__cause__
    if error is None:
        return None
    response = getattr(error, "response", None)
    said = response.get("Error", {}).get("Code") if isinstance(response, dict) else getattr(error, "status", None)
    return str(said or type(error).__name__)


def is_outage(error: BaseException) -> bool:
    """By its cause, as its own type misleads: fsspec reports a web server's 503 as FileNotFoundError."""
    return not isinstance(error, InputError | ClusterError) and code(error) not in (None, *_ABSENT)


def raise_outage(place: str, error: BaseException) -> NoReturn:
    said, text = code(error) or type(error).__name__, str(getattr(error, "strerror", None) or error)[:200].rstrip(".")
    cause = text if said in text else f"{said}: {text}".removesuffix(": ")
    outage = Outage(
        f"{place}: the storage refused access ({cause}). Check that the credentials allow it and have not expired, "
        "here and on the workers, and run again to resume."
        if isinstance(error, PermissionError) or said in _REFUSED
        else f"{place}: the storage failed or did not answer ({cause}). Run again to resume once it is back."
    )
    outage.said = said
    try:
        raise outage
    finally:
        # aiohttp's errors cannot be pickled, and with one attached Dask would hand on a bare Exception.
        outage.__context__ = None


@contextmanager
def reaching(url: str) -> Iterator[None]:
    """For requests alone, with no decoding: any failure but a plain "not there" or "already there" is the server's."""
    try:
        yield
    except (InputError, ClusterError, MemoryError):
        raise
    except Exception as error:
        if code(error) in ("ParamValidationError", "InvalidBucketName"):
            raise InputError(f"{url}: this is not a valid name on S3. Check the bucket's name.") from error
        if not is_outage(error) and (isinstance(error, _ANSWERS) or getattr(error, "errno", None) in DISK_FULL):
            raise
        raise_outage(url, error)
