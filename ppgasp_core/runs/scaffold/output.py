"""Opens some of the runs to decide which variable is read, and how."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

from ...errors import InputError
from ...formats.readers import open_field
from ...geometry import Geometry
from ...settings import parse
from ..design import design_of
from ..settings import SourceSettings
from ..sources import Run, Source
from .folder import Folder
from .names import Meaning, is_time, meanings, names_runs, says
from .section import Section
from .series import escaped

_FILES_TRIED = 3
_MOST_LISTED = 30
_NO_VARIABLE = "\0"


@dataclass
class Output:
    """Files that could be the runs."""

    section: Section
    paths: dict[int, str]
    """By row."""
    meaning: Meaning
    source: Source | None = None
    """None if they cannot be read."""
    geometry: Geometry | None = None
    runs: list[Run] = field(default_factory=list)
    fault: str | None = None
    stack_of_runs: bool = False
    """It seems so, even if it does not fit the table."""
    by_order: bool = False
    """Nothing but their order matches the stack's runs to the rows."""
    variables: dict[str, Meaning] = field(default_factory=dict)
    grounds: list[str] = field(default_factory=list)
    """Files of the ground that the runs wrote."""

    def read(self, folder: Folder) -> None:
        """As a study with these keys would. Raises its faults."""
        source = _source(folder, self.section)
        table = folder.tables[self.section.keys["design"]]
        design = design_of(table, source.settings, {}, None)
        places, labels, faults = source.positions(design) if source.settings.stack else ({}, [], [])
        self.by_order = not labels and list(places.values()) == list(range(len(table.rows)))
        ids = [(design.ids[row], folder.full(path)) for row, path in self.paths.items()]
        runs = [Run(run, path, places.get(run), "") for run, path in ids if run in places or not source.settings.stack]
        for run in runs[:_FILES_TRIED]:
            try:
                self.geometry = source.describe(run).geometry
                break
            except InputError:
                if run == runs[:_FILES_TRIED][-1]:
                    raise
        self.source, self.runs, self.fault = source, runs, next(iter(faults), None if runs else "every file is empty.")
        self.stack_of_runs = abs(len(places) - len(ids)) <= len(ids) / 2

    def attempt(self, folder: Folder, key: str, value: object, why: str) -> bool:
        """Keeps a guess only if the runs can be read with it."""
        before = replace(self.section, keys=dict(self.section.keys), guesses=dict(self.section.guesses))
        self.section.guess(key, value, why)
        try:
            self.read(folder)
        except InputError:
            self.section = before
            return False
        return True


def _source(folder: Folder, section: Section) -> Source:
    keys = dict(section.keys)
    for key in keys.keys() & {"design", "stack", "mask", "ground"}:
        keys[key] = folder.full(keys[key]) if keys[key] in folder.files else keys[key]
    if "files" in keys:
        keys["files"] = f"{escaped(folder.path)}/{keys['files']}"
    return Source(parse(SourceSettings, keys, "runs"), ())


def open_output(folder: Folder, section: Section, paths: dict[int, str], named: Meaning) -> Output:
    """With the best of the files' variables that can be read."""
    variables = meanings(_variables(folder, section, list(dict.fromkeys(paths.values()))))
    has_ground = any(own.kind == "ground" for own in variables.values())

    def rank(name: str) -> tuple[bool, int, int]:
        own = variables[name]
        return not own.wanted or (own.kind == "level" and not has_ground and _has_depth(variables)), own.rank, len(name)

    failed = []
    for name in sorted(variables, key=rank)[:_MOST_LISTED] or [""]:
        own = replace(section, keys=dict(section.keys), guesses=dict(section.guesses), others=list(section.others))
        output = Output(own, paths, _joined(named, variables[name]) if name else named, variables=variables)
        if name:
            own.keys["variable"] = name
        try:
            output.read(folder)
            _list_others(output, sorted(variables, key=rank))
            _reduce_time(folder, output)
            return output
        except InputError as error:
            output.fault = str(error)
            failed.append(output)
            # Another quantity must not stand in for a depth that cannot be read.
            if name and variables[name].kind != "unknown":
                break
    return failed[0]


def _list_others(output: Output, names: list[str]) -> None:
    section, coords = output.section, output.geometry.coords if output.geometry else {}
    chosen = section.keys.get("variable")
    if rest := [name for name in names if name != chosen and name not in coords and not names_runs(name)]:
        own = output.variables[str(chosen)]
        section.guesses["variable"] = f"by its name this is {own}; the other variables are listed as comments."
        section.others += [("variable", name, "") for name in rest[:_MOST_LISTED]]


def _has_depth(variables: dict[str, Meaning]) -> bool:
    return any(own.kind == "depth" for own in variables.values())


def _joined(file: Meaning, variable: Meaning) -> Meaning:
    if not file.wanted or variable.kind == "unknown":
        return replace(file, peak=file.peak or variable.peak)
    return replace(variable, peak=file.peak or variable.peak)


def _variables(folder: Folder, section: Section, paths: list[str]) -> list[str]:
    """A reader names them when it is asked for one that is not there."""
    with suppress(InputError):
        request = replace(_source(folder, section).request, variable=_NO_VARIABLE)
        for path in paths[:_FILES_TRIED]:
            try:
                with open_field(folder.full(path), request):
                    return []
            except InputError as error:
                if names := getattr(error, "names", None):
                    return list(names)
    return []


def _reduce_time(folder: Folder, output: Output) -> None:
    if (geometry := output.geometry) is None:
        return

    def counts_time(dim: str) -> bool:
        units = str(geometry.coords[dim].attrs.get("units", "")) if dim in geometry.coords else ""
        return is_time(dim) or says("since", units)

    if times := list(filter(counts_time, geometry.dims)):
        why = "each cell's largest value over time is taken. Without this key, every time step is emulated."
        output.attempt(folder, "reduce", dict.fromkeys(times, "max"), why)
