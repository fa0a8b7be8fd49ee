"""The keys of [simulator]."""

from typing import Annotated, Any

from pydantic import Field, field_validator

from ... import files
from ...settings import Count, Positive, Settings


def _inside(name: str) -> str:
    if {"", ".", ".."} & set(name.removesuffix("/").split("/")) or not name.isprintable():
        raise ValueError(f'{name!r} is not a name inside the run\'s folder; write it as "name" or "folder/name"')
    return name.removesuffix("/")


class SimulatorSettings(Settings):
    command: Annotated[list[str], Field(min_length=1)]
    """The program and its arguments. `{tide}` is that column of the run's row, and `{output}` the file to write."""
    templates: dict[str, str] = {}
    """Files to put in each run's folder, with `{{tide}}` filled in: a list, or `{ "name there" = "file" }`."""
    environment: dict[str, str] = {}
    """Variables to set, filled as the command is."""
    output: str | None = None
    """The name under which the simulator writes its result in the run's folder; by default that of `runs.files`."""
    time_limit: Positive | None = None
    """Seconds after which a run is ended, and has failed."""
    retries: Annotated[int, Field(ge=0)] = 0
    """How often a run that fails is started again at once."""
    cores: Count | None = None
    """Cores for each run; by default `cluster.threads`."""
    folder: str = ""
    """Where the runs work and keep their logs; by default beside the design, as `design.simulations`."""
    home: str = ""
    """Where the command's files and the templates are; by default the study file's folder."""
    until: Positive | None = None
    """Add runs until every map's estimated error is below this: 0.01 is one percentage point."""
    most_runs: Count | None = None
    """Add runs up to this many in all, failed ones included. With `until`, by default 50 for each input."""
    batch: Count | None = None
    """How many runs each round adds; by default a fifth of those so far, rounded up to fill the workers."""

    @field_validator("command", mode="before")
    @classmethod
    def _arguments(cls, given: Any) -> Any:
        if isinstance(given, str):
            raise ValueError('no shell splits the command; give a list, such as ["python", "simulate.py", "{output}"]')
        return given

    @field_validator("command", "environment")
    @classmethod
    def _can_be_passed(cls, given: list[str] | dict[str, str]) -> Any:
        if any("\0" in text for text in [*given, *(given.values() if isinstance(given, dict) else ())]):
            raise ValueError("no program can be given a null character; remove it")
        if isinstance(given, dict) and any("=" in name or not name for name in given):
            raise ValueError('a variable\'s name is empty or holds "="; write { NAME = "value" }')
        return given

    @field_validator("templates", mode="before")
    @classmethod
    def _under_their_own_names(cls, given: Any) -> Any:
        if not (isinstance(given, list) and all(isinstance(path, str) for path in given)):
            return given
        if len(named := {files.name_of(path): path for path in given}) < len(given):
            raise ValueError('two files have the same name; name each, as { "name there" = "file" }')
        return named

    @field_validator("templates")
    @classmethod
    def _templates_inside(cls, templates: dict[str, str]) -> dict[str, str]:
        return {_inside(name): path for name, path in templates.items()}

    @field_validator("output")
    @classmethod
    def _output_inside(cls, name: str | None) -> str | None:
        return None if name is None else _inside(name)
