"""Opens some of the runs to decide which variable is read, and how."""

from dataclasses import dataclass, field, replace

from ...errors import ChoiceError, InputError
from ...formats.readers import open_field
from ...formats.times import time_dims
from ...geometry import Geometry
from ...settings import parse
from ..design import design_of
from ..settings import SourceSettings
from ..sources import Run, Source
from .folder import Folder
from .names import Meaning, is_position, meanings, says
from .section import Section, line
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
    variables: dict[str, Meaning]
    source: Source | None = None
    """None if they cannot be read."""
    geometry: Geometry | None = None
    runs: list[Run] = field(default_factory=list)
    fault: str | None = None
    stack_of_runs: bool = False
    """It seems so, even if it does not fit the table."""
    by_order: bool = False
    """Nothing but their order matches the stack's runs to the rows."""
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
        if not runs:
            raise InputError(f"{source.settings.files}: all these files are empty. Copy or run them again.")
        for run in runs[:_FILES_TRIED]:
            try:
                self.geometry = source.describe(run).geometry
                break
            except InputError:
                if run == runs[:_FILES_TRIED][-1]:
                    raise
        self.source, self.runs, self.fault = source, runs, next(iter(faults), None)
        self.stack_of_runs = abs(len(places) - len(ids)) <= len(ids) / 2

    def attempt(self, folder: Folder, key: str, value: object, why: str) -> bool:
        """Keeps a guess only if the runs can be read with it."""
        before = self.section.copy()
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
    files = list(dict.fromkeys(paths.values()))[:_FILES_TRIED]
    variables = meanings(_offered(folder, section, files, _NO_VARIABLE))
    outputs = _offered(folder, section, files, None)
    kinds = {own.kind for own in variables.values()}

    def rank(name: str) -> tuple[bool, bool, bool, bool, int, int]:
        own = variables[name]
        groundless = own.kind == "level" and "ground" not in kinds
        # The channels of a coupled model make no map.
        return not own.wanted, own.kind == "unknown", says("1 d", name), groundless, own.rank, len(name)

    names = sorted((name for name in variables if name in outputs or not outputs), key=rank)
    if names and variables[names[0]].kind in ("depth", "deposit", "level"):
        # Another quantity must not stand in for a depth that cannot be read.
        tried = [name for name in names if variables[name].kind == variables[names[0]].kind]
    else:
        # A reader that needs no name knows its usual variable.
        tried = names if names and (outputs or (len(names) == 1 and not variables[names[0]].wanted)) else [""]
    failed = []
    for name in tried[:_MOST_LISTED]:
        for spelling in spellings(name):
            output = Output(section.copy(), paths, _joined(named, variables[name]) if name else named, variables)
            output.section.keys |= {"variable": spelling} if name else {}
            try:
                output.read(folder)
            except InputError as error:
                output.fault = str(error)
                failed.append(output)
                continue
            _list_others(output, name, names)
            _other_dimensions(folder, output)
            return output
    return failed[0]


def spellings(variable: str) -> list[str]:
    """First without its groups, as HEC-RAS's flow areas are then read together."""
    return list(dict.fromkeys([variable.rpartition("/")[2] if variable.count("/") > 1 else variable, variable]))


def _list_others(output: Output, chosen: str, names: list[str]) -> None:
    section, coords = output.section, output.geometry.coords if output.geometry else {}
    names = sorted(names, key=lambda name: output.variables[name].kind == "unknown")
    rest = dict.fromkeys(spellings(name)[0] for name in names if name not in coords and not is_position(name))
    if chosen and (others := [name for name in rest if name != spellings(chosen)[0]]):
        own = output.variables[chosen]
        section.guesses["variable"] = f"by its name this is {own}; the other variables are listed as comments."
        section.others += [("variable", name, "") for name in others[:_MOST_LISTED]]


def _joined(file: Meaning, variable: Meaning) -> Meaning:
    return replace(variable if file.wanted and variable.kind != "unknown" else file, peak=file.peak or variable.peak)


def _offered(folder: Folder, section: Section, paths: list[str], variable: str | None) -> list[str]:
    """A reader names a file's outputs if it cannot choose, and all its variables if asked for one that is not there."""
    for path in paths:
        try:
            with open_field(folder.full(path), replace(_source(folder, section).request, variable=variable)):
                return []
        except ChoiceError as error:
            return list(error.names)
        except InputError:
            continue
    return []


def _other_dimensions(folder: Folder, output: Output) -> None:
    assert output.geometry is not None
    if times := time_dims(output.geometry):
        why = "each cell's largest value over time is taken. Without this key, every time step is emulated."
        output.attempt(folder, "reduce", dict.fromkeys(times, "max"), why)
    geometry = output.geometry
    placed = {dim for name in geometry.position_names or () for dim in geometry.coords[name].dims}
    if placed and (rest := [dim for dim in geometry.dims if dim not in placed and geometry.sizes[dim] > 1]):
        cure = line("select", {rest[0]: 0})
        output.section.guesses["select"] = f"a map is emulated for each {rest[0]}. For only one, add {cure}."
