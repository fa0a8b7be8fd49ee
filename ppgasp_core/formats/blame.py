"""Words whatever goes wrong in reading a file, with the file's name."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import ChoiceError, ClusterError, InputError
from ..outages import is_outage, raise_outage

_MACHINE_FAULTS = {errno.ENOSPC, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ESTALE, errno.EIO}


@contextmanager
def blamed_on(path: str) -> Iterator[None]:
    """Libraries fail on damaged files in countless ways; each becomes one error that names the file."""
    try:
        yield
    except InputError as error:
        message = str(error)
        message = message if message.startswith(path) else f"{path}: {message}"
        message = message if message.endswith((".", "?")) else f"{message}."
        raise ChoiceError(message, error.names) if isinstance(error, ChoiceError) else InputError(message) from None
    except (ClusterError, MemoryError):
        raise
    except Exception as error:
        if is_outage(error):
            raise_outage(path, error)
        if isinstance(error, FileNotFoundError):
            raise InputError(f"{path}: there is no such file. Check the path.") from None
        if isinstance(error, PermissionError):
            raise InputError(f"{path}: reading it is not permitted. Check its permissions.") from None
        if isinstance(error, ConnectionError | TimeoutError) or getattr(error, "errno", None) in _MACHINE_FAULTS:
            raise
        raise InputError(
            f"{path}: it is cut off, damaged or in an unknown format ({str(error)[:200] or type(error).__name__}). "
            "Copy or run it again."
        ) from error
