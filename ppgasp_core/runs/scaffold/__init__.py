"""`ppgasp init`: looks at a folder of runs and writes a study file for it."""

import os

from ...errors import InputError
from .folder import look
from .study import study_text


def write_study_file(path: str, out: str | None = None) -> tuple[str, list[str]]:
    """The file's path, and a line for each guess."""
    folder = os.path.abspath(path)
    if not os.path.isdir(folder):
        raise InputError(f"{path} is not a folder. Give the folder that holds the design table and the runs.")
    target = os.path.abspath(out or os.path.join(folder, "study.toml"))
    text, guesses = study_text(look(folder), os.path.relpath(folder, os.path.dirname(target)).replace(os.sep, "/"))
    try:
        os.makedirs(os.path.dirname(target), exist_ok=True)
        with open(target, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {target} ({error.strerror}). Name another file with --out.") from None
    return target, guesses
