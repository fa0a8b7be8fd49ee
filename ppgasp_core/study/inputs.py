"""Which inputs a study has."""

from ..emulator.saving import stored_inputs
from ..errors import InputError, nearest
from ..formats.field import is_id_name
from ..formats.readers import blamed_on
from ..formats.table import Table, plain_name
from ..gp.settings import InputSettings
from ..runs.unused import other_columns
from ..store.fields import FieldStore
from .schema import Study


def open_saved(path: str, key: str = "model.load") -> FieldStore:
    with blamed_on(key):
        store = FieldStore(path)
        stored_inputs(store)
        if store.attributes["model"]["own_trend"]:
            raise InputError(f"{path} was fitted with a trend function, which a study cannot give. Use it from Python")
    return store


def saved_inputs(study: Study, store: FieldStore) -> dict[str, InputSettings]:
    """[inputs] may give a saved emulator's inputs other planned ranges, and nothing else."""
    inputs = stored_inputs(store)
    for name, entry in study.inputs.items():
        if name not in inputs:
            raise InputError(f"inputs.{name}: the saved emulator has no such input. {nearest(name, inputs)}")
        given = entry.model_dump(exclude_defaults=True)
        for key in given.keys() - {"low", "high"}:
            if given[key] != getattr(inputs[name], key):
                raise InputError(f"inputs.{name}.{key}: the saved emulator was fitted otherwise. Remove the key.")
        inputs[name] = inputs[name].model_copy(update=given)
    return inputs


def table_inputs(study: Study, table: Table) -> dict[str, InputSettings]:
    """Every column but the id and those that only name files."""
    runs = study.required_runs
    left_out = other_columns(runs, table)
    own = [name for at, name in enumerate(table.names) if at not in left_out]
    # Where the study and the table differ only in letter case, the study's spelling is kept, unless the case is
    # all that tells two columns apart.
    trend = study.model.trend if isinstance(study.model.trend, list) else []
    sources = [each for each in study.hazard.all_sources if each.load is None] if study.hazard else []
    spelled = (*trend, *(study.model.ranges or ()), *(name for each in sources for name in each.inputs))
    plain = [plain_name(name) for name in own]
    spelling = {plain_name(name): name for name in spelled if plain.count(plain_name(name)) == 1}
    names = [name if name in spelled else spelling.get(plain_name(name), name) for name in own]
    if not names or "" in names or len(set(names)) < len(names):
        raise InputError(f"{runs.design}: every input needs a column with its own name. Name the columns.")
    for name in filter(is_id_name, names):
        if len(set(table.texts(name))) == len(table.rows):
            raise InputError(
                f'{runs.design}: {name!r} looks like a run id, not an input. Set id = "{name}", or list it in [inputs].'
            )
    return dict.fromkeys(names, InputSettings())
