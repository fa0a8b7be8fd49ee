"""Decides which table is the design, and which files are its runs."""

import os

from ...errors import InputError, listing
from .folder import SHORTEST_SERIES, Folder, is_held_out, named_as_design, shape
from .names import Meaning, meaning, says, words
from .output import Output, open_output
from .rows import check_order, from_series, from_stack
from .series import Series, find_series

_MOST_OPENED = 12
_MOST_LISTED = 20
_TEXTS = (".csv", ".tsv", ".txt", ".xlsx")


def training_runs(folder: Folder) -> Output:
    designs = [path for path in folder.tables if not is_held_out(path)] or list(folder.tables)
    if not designs:
        raise InputError(
            f"{folder.path}: no design table was found. Add a CSV or xlsx file with a row of input names "
            "and a row for each run."
        )
    files = [path for path in folder.files if path != designs[0]]
    own = [[path for path in paths if not is_held_out(path)] for paths in (files, folder.stacks)]
    found = [output for design in designs if (output := _runs_of(folder, design, *own))]
    if len(designs) == len(folder.tables) and all(each.fault for each in found):
        # No table is held out, so "test" is only a name.
        found = [output for design in designs if (output := _runs_of(folder, design, files, folder.stacks))]
    output = min(found, key=_unlike_a_design) if found else _own_outputs(folder, designs[0], files)
    chosen = output.section.keys
    if rest := [path for path in designs if path not in chosen.values() and path.lower().endswith((".csv", ".xlsx"))]:
        output.section.guesses["design"] = f"this table is taken for the design, and not {listing(rest, 3)}."
    return output


def _unlike_a_design(output: Output) -> tuple[bool, bool, int]:
    by_files = len(output.paths) if "files" in output.section.keys else 0
    return output.fault is not None, not named_as_design(output.section.keys["design"]), -by_files


def held_out_runs(folder: Folder, training: Output) -> Output | None:
    used = {*training.paths.values(), training.section.keys["design"]}
    files, stacks = ([path for path in paths if path not in used] for paths in (folder.files, folder.stacks))
    for design in (path for path in folder.tables if is_held_out(path) and path not in used):
        own = [path for path in files if is_held_out(path)]
        output = _runs_of(folder, design, own, list(filter(is_held_out, stacks)))
        if output is None and "files" in training.section.keys:
            pattern = shape(training.section.keys["files"])
            beside = [s for s in find_series(files, folder.tables[design]) if s.columns and shape(s.pattern) == pattern]
            output = from_series(folder, design, beside[0]) if beside else None
        if output:
            return output
    return None


def _runs_of(folder: Folder, design: str, files: list[str], stacks: list[str]) -> Output | None:
    try:
        series = find_series(files, folder.tables[design])
    except InputError as error:
        raise InputError(f"{folder.full(design)}: {error}.") from None
    named = _meanings(series)
    series.sort(key=lambda each: (named[each.pattern].rank, -len(each.paths), len(each.pattern)))
    in_series = {shape(path) for each in series for path in each.paths.values()}
    stacks = [path for path in stacks if path != design and shape(path) not in in_series]
    stacks.sort(key=lambda path: (_stem(path) != _stem(design), meaning(path).rank))
    opened = [from_series(folder, design, each, named[each.pattern]) for each in series[:_MOST_OPENED]]
    stacked = [from_stack(folder, design, path) for path in stacks[:_MOST_OPENED]]
    # A file that does not fit the table is offered only where nothing else can be the runs.
    fitting = [each for each in stacked if not each.fault]
    if not (opened or fitting):
        fitting = [each for each in stacked if each.stack_of_runs or not each.paths[0].endswith(_TEXTS)]
    if not (opened or fitting):
        return None
    most = max(len(each.paths) for each in opened + fitting)
    best = min(opened + fitting, key=lambda each: _doubt(each, most))
    faults = {each.section.keys["files"]: ", which cannot be read" for each in opened if each.fault}
    rest = [("files", each.pattern, f"{len(each.paths)} runs{faults.get(each.pattern, '')}") for each in series]
    rest += [("stack", each.section.keys["stack"], "") for each in fitting]
    rest = [other for other in rest if other[1] not in best.section.keys.values()]
    key = "files" if "files" in best.section.keys else "stack"
    if rest:
        more = f" ({len(rest) - _MOST_LISTED} more are not)" if len(rest) > _MOST_LISTED else ""
        best.section.tell(key, f"this seems to hold {best.meaning}; the other outputs are listed as comments{more}.")
        best.section.others[:0] = rest[:_MOST_LISTED]
    elif not best.meaning.wanted:
        best.section.tell(key, "this seems to hold no depth or level, but no other output was found.")
    best.grounds = [next(iter(each.paths.values())) for each in series if named[each.pattern].kind == "ground"]
    if key == "files" and not next(each for each in series if each.pattern == best.section.keys[key]).columns:
        check_order(folder, design, best.section.keys[key])
    return best


def _stem(path: str) -> str:
    return os.path.splitext(path)[0]


def _doubt(output: Output, most: int) -> tuple[bool, bool, bool, bool, int, int]:
    # A few files beside a stack of all the runs are samples of it.
    few = 2 * len(output.paths) < most and output.meaning.kind == "level"
    # A depth that cannot be read is a fault to be told, and no reason to take a velocity.
    stray = output.fault is not None and output.meaning.kind in ("unknown", "other", "ground")
    return stray, not output.meaning.wanted, output.fault is not None, few, output.meaning.rank, -len(output.paths)


def _meanings(series: list[Series]) -> dict[str, Meaning]:
    """Words that all the series start with name the study, which may be called "wind" or "dem"."""
    names = [words(os.path.basename(each.name)).split() for each in series]
    shared = next((at for at, own in enumerate(zip(*names, strict=False)) if len(set(own)) > 1), 0)
    found = {each.pattern: meaning(each.name) for each in series}
    if not any(own.wanted for own in found.values()):
        found = {each.pattern: meaning(" ".join(name[shared:])) for each, name in zip(series, names, strict=True)}
    return found


def _own_outputs(folder: Folder, design: str, files: list[str]) -> Output:
    """Where there are no other runs."""
    table = folder.tables[design]
    numbered = [path for path in files if meaning(path).wanted and path not in folder.stacks]
    if len(numbered) >= SHORTEST_SERIES:
        raise InputError(
            f"{folder.full(design)}: no column tells which of the files ({listing(numbered, 3)}) belongs to which row. "
            "Add a column with the part of the names that varies."
        )
    output = from_stack(folder, design, design)
    columns = [name for name in table.names if says(r"outputs?|results?|responses?|max|peak", name) or name == "y"]
    why = "no run files were found, so the table is taken to hold the outputs too."
    if columns:
        output.section.guess("columns", columns, "by their names, these are the outputs.")
        output = open_output(folder, output.section, output.paths, output.meaning)
    else:
        why += " Delete their lines from [inputs], or name the runs' files."
        output.source = None
    output.section.guesses["stack"] = why
    return output
