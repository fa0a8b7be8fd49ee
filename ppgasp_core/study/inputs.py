"""Which inputs a study has."""

from ..errors import InputError
from ..formats.field import is_id_name
from ..formats.numbers import parse_number
from ..formats.readers import read_table
from ..formats.table import plain_name
from ..gp.settings import InputSettings
from ..runs.design import pattern_fields, table_request
from .schema import Study


def study_inputs(study: Study) -> dict[str, InputSettings]:
    """[inputs], or else every column but the id and those that only name files."""
    if study.inputs:
        return study.inputs
    runs = study.runs
    table = read_table(runs.design, table_request(runs))
    left_out = {
        table.find(runs.id or "run"),
        *map(table.find, runs.columns if runs.stack == runs.design else []),
    }
    for name in pattern_fields(runs.files or ""):
        if table.find(name) is not None and None in (parse_number(text, table.decimal) for text in table.texts(name)):
            left_out.add(table.find(name))
    # Where the study and the table differ only in letter case, the study's spelling is kept.
    trend = study.model.trend if isinstance(study.model.trend, list) else []
    spelling = {
        plain_name(name): name
        for name in (*trend, *(study.model.ranges or ()), *(study.hazard.inputs if study.hazard else ()))
    }
    names = [spelling.get(plain_name(name), name) for at, name in enumerate(table.names) if at not in left_out]
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError(f"{runs.design}: every input needs a column with its own name. Name the columns.")
    for name in filter(is_id_name, names):
        if len(set(table.texts(name))) == len(table.rows):
            raise InputError(
                f'{runs.design}: {name!r} looks like a run id, not an input. Set id = "{name}", or list it in [inputs].'
            )
    return dict.fromkeys(names, InputSettings())
