"""Checks that workers on other machines run the same code and see the same folder."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .. import files
from ..errors import InputError

_PACKAGES = ("ppgasp", "numpy", "scipy", "xarray", "zarr", "distributed")


def _probe(marker: str) -> Callable[[], dict[str, Any]]:
    packages = _PACKAGES

    # A nested function travels by value, so it also runs where ppgasp is not installed.
    def probe() -> dict[str, Any]:
        import importlib.metadata
        import time

        versions: dict[str, str] = {}
        for name in packages:
            try:
                versions[name] = importlib.metadata.version(name)
            except importlib.metadata.PackageNotFoundError:
                versions[name] = "none"
        # A network disk can take a moment to show a new file.
        for _ in range(10):
            try:
                with __import__("fsspec").open(marker):
                    return {"versions": versions, "fault": None}
            except Exception as error:
                fault = type(error).__name__
                time.sleep(0.3)
        return {"versions": versions, "fault": fault}

    return probe


@contextmanager
def worker_check(client: Any, folder: str) -> Iterator[Callable[[list[str]], None]]:
    marker = files.join(folder, f"probe-{uuid.uuid4().hex}")
    files.write_bytes(marker, b"")
    probe = _probe(marker)
    ours = probe()["versions"]

    def check(addresses: list[str]) -> None:
        for address, found in client.run(probe, workers=addresses, on_error="ignore").items():
            theirs = found["versions"]
            if other := [f"{name} {theirs[name]} (here {ours[name]})" for name in ours if theirs[name] != ours[name]]:
                raise InputError(
                    f"cluster: the worker at {address} has another version: {', '.join(other)}. "
                    "Install the same versions on the workers."
                )
            if found["fault"]:
                raise InputError(
                    f"cluster: the worker at {address} cannot see the workdir {folder} ({found['fault']}). "
                    "Put the workdir on a disk or bucket that every worker reaches under the same name."
                )

    try:
        yield check
    finally:
        files.remove(marker)
