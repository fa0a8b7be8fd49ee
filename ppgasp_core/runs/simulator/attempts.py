"""What is kept of each start of the simulator. Nothing here is ever deleted.

<run>/<n>/          the working folder of the run's nth attempt
<run>/<n>.log       all that it printed
<run>/<n>.json      its record
.ppgasp/recipes/    each command that was used, with the digests of its files
"""

import os
import re
from contextlib import suppress

from ... import files
from ...results.base import Json, Result
from ..fingerprints import digest
from .rows import Row

_TAIL_BYTES, _TAIL_LINES, _LINE_LENGTH = 4096, 5, 200


class Record(Result):
    output: str
    values: dict[str, str]
    recipe: str
    code: int | None = None
    """The exit code, if the simulator ended by itself."""
    fault: str | None = None
    """Why it failed. With neither a code nor a fault, it is under way or was interrupted."""
    size: float | None = None
    """The sum of the output's values, once they have been read and found sound."""


class Attempt:
    def __init__(self, row: Row, number: int, record: Record) -> None:
        self.number, self.record = number, record
        self.work = os.path.join(row.folder, str(number))
        self.log, self.record_file = f"{self.work}.log", f"{self.work}.json"

    def note(self, **changes: object) -> None:
        self.record = self.record.model_copy(update=changes)
        files.write_json(self.record_file, self.record.to_json())

    def last_lines(self) -> list[str]:
        with suppress(OSError), open(self.log, "rb") as log:
            log.seek(max(0, os.path.getsize(self.log) - _TAIL_BYTES))
            lines = filter(str.strip, log.read().decode(errors="replace").splitlines())
            return [line[:_LINE_LENGTH] for line in lines][-_TAIL_LINES:]
        return []


def _names(row: Row) -> list[str]:
    with suppress(FileNotFoundError, NotADirectoryError):
        return os.listdir(row.folder)
    return []


def next_number(row: Row) -> int:
    found = (re.fullmatch(r"([0-9]+)(\.log|\.json)?", name) for name in _names(row))
    return 1 + max((int(each[1]) for each in found if each), default=0)


def attempts_at(row: Row) -> list[Attempt]:
    """Oldest first. Those of another study, which makes other files from the same design, are left out."""
    found = []
    for number in sorted(int(name[:-5]) for name in _names(row) if re.fullmatch(r"[1-9][0-9]*\.json", name)):
        # A power cut can leave a record empty. Its attempt then counts as interrupted.
        with suppress(ValueError):
            record = Record.model_validate(files.read_json(os.path.join(row.folder, f"{number}.json")))
            found += [Attempt(row, number, record)] * (record.output == row.output)
    return found


def recipe_file(folder: str, key: str) -> str:
    return os.path.join(folder, ".ppgasp", "recipes", f"{files.name_of(key)}.json")


def keep_recipe(folder: str, description: Json) -> str:
    files.write_json(recipe_file(folder, key := digest(description)[:16]), description)
    return key
