"""How a run is made: the command, its variables and its templates, ready to be filled from a row."""

import hashlib
import os
import shutil
import sys
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from ... import files
from ...errors import InputError
from ...results.base import Json
from .placeholders import Fillable
from .rows import Row
from .settings import SimulatorSettings

OWN_NAMES = ("output", "home", "cores")
_SCRIPTS = (".py", ".sh", ".bash", ".r", ".m", ".jl", ".pl", ".rb", ".js", ".jar")
_THREADS = ("OMP", "MKL", "OPENBLAS", "NUMBA", "NUMEXPR", "JULIA")


@dataclass(frozen=True)
class Template:
    text: Fillable
    digest: str
    mode: int


@dataclass(frozen=True)
class Recipe:
    settings: SimulatorSettings
    cores: int
    arguments: list[Fillable]
    variables: dict[str, Fillable]
    templates: dict[str, Template]

    @classmethod
    def of(cls, settings: SimulatorSettings, columns: Collection[str], cores: int) -> "Recipe":
        known = [*columns, *OWN_NAMES]
        return cls(
            settings,
            cores,
            [Fillable.argument(text, "simulator.command", known) for text in settings.command],
            {
                name: Fillable.argument(text, "simulator.environment", known)
                for name, text in settings.environment.items()
            },
            {name: _template(os.path.join(settings.home, path), known) for name, path in settings.templates.items()},
        )

    @property
    def texts(self) -> list[Fillable]:
        return [*self.arguments, *self.variables.values(), *(each.text for each in self.templates.values())]

    @property
    def columns(self) -> set[str]:
        """Those that reach the simulator."""
        return {name for text in self.texts for name in text.names} - set(OWN_NAMES)

    def output_name(self, row: Row) -> str:
        return self.settings.output or files.name_of(row.target)

    def check(self, row: Row) -> None:
        for text in self.texts:
            text.filled(self._values(row, ""))
        if (name := self.output_name(row)) in self.templates:
            raise InputError(f"simulator.templates: {name} is also the output, and would count as one. Rename it.")

    def _values(self, row: Row, work: str) -> dict[str, str]:
        own = os.path.join(work, self.output_name(row)), os.path.normpath(self.settings.home), str(self.cores)
        return row.values | dict(zip(OWN_NAMES, own, strict=True))

    def prepare(self, row: Row, work: str) -> tuple[list[str], dict[str, str]]:
        """Writes the templates into the folder `work`, and gives the command and its variables."""
        values = self._values(row, work)
        os.makedirs(os.path.dirname(values["output"]), exist_ok=True)
        for name, template in self.templates.items():
            path = os.path.join(work, name)
            files.write_bytes(path, template.text.filled(values).encode(errors="surrogateescape"))
            os.chmod(path, template.mode)
        command = [
            each.filled(values) if each.names else self._located(each.filled({}), row) for each in self.arguments
        ]
        variables = {f"{library}_NUM_THREADS": str(self.cores) for library in _THREADS} | {"PWD": work}
        variables |= {name: text.filled(values) for name, text in self.variables.items()}
        if not self.arguments[0].names:
            command[0] = self.program(work, variables.get("PATH")) or command[0]
        return command, variables

    def program(self, work: str = "", search_path: str | None = None) -> str | None:
        """None if this machine does not have it."""
        name = self.settings.command[0]
        if os.path.normpath(name) in self.templates:
            return os.path.join(work, name)
        if os.path.isfile(beside := os.path.join(self.settings.home, os.path.expanduser(name))):
            return os.path.abspath(beside)
        if "/" not in name and (found := shutil.which(name, path=search_path)):
            return os.path.abspath(found)
        return sys.executable if name in ("python", "python3") else None

    def _located(self, argument: str, row: Row) -> str:
        """A run works in its own folder, from where it would not find what lies beside the study."""
        option, name = _option_and_name(argument)
        path = os.path.join(self.settings.home, name)
        inside = f"{os.path.normpath(name)}/"
        own = any(f"{each}/".startswith(inside) for each in (".", self.output_name(row), *self.templates))
        # A bare word is more likely a subcommand than the folder of that name.
        there = os.path.isfile(path) or ("/" in name and os.path.isdir(path))
        return option + path if there and not own else argument

    def description(self) -> Json:
        """With the templates as they were read, and the scripts as they are now."""
        return describe(self.settings) | {"templates": {name: each.digest for name, each in self.templates.items()}}


def describe(settings: SimulatorSettings) -> Json:
    """All that decides a run's result, apart from its row. A file that cannot be read has no digest."""
    home = os.path.join(settings.home, "")
    paths = [os.path.normpath(os.path.join(home, _option_and_name(text)[1])) for text in settings.command]
    # Other files that a command names may be ones that it writes to.
    scripts = [
        path
        for at, path in enumerate(paths)
        if path.startswith(home) and os.path.isfile(path) and (at == 0 or path.lower().endswith(_SCRIPTS))
    ]
    return {
        "command": settings.command,
        "environment": dict(sorted(settings.environment.items())),
        "output": settings.output,
        "templates": {name: _file_digest(os.path.join(home, path)) for name, path in settings.templates.items()},
        "scripts": {path.removeprefix(home): _file_digest(path) for path in scripts},
    }


def _option_and_name(argument: str) -> tuple[str, str]:
    option, sign, name = argument.partition("=")
    return (option + sign, name) if sign and option.startswith("-") else ("", argument)


def _file_digest(path: str) -> str | None:
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def _template(path: str, known: Collection[str]) -> Template:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        raise InputError(f"simulator.templates: there is no file {path} to read. Check the path.")
    content = files.read_bytes(path)
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise InputError(f"simulator.templates: {path} is UTF-16, in which no placeholder is found. Save it as UTF-8.")
    # Any other encoding, and the line ends, pass through unchanged.
    text = Fillable.template(content.decode(errors="surrogateescape"), path, known)
    return Template(text, hashlib.sha256(content).hexdigest(), os.stat(path).st_mode & 0o777 | 0o600)
