"""The columns of the measurements' table that are inputs, and the events that they tell apart."""

from collections.abc import Collection

import numpy as np

from ..analysis.settings import CalibrationOptions
from ..errors import InputError, listing
from ..formats.table import Table, plain_name
from ..gp.arrays import Array
from ..gp.settings import InputSettings

_MOST_EVENTS = 100


def observed_events(
    table: Table, observed: list[str], inputs: dict[str, InputSettings], taken: Collection[str]
) -> tuple[Array, Array]:
    """Events × observed inputs, in the table's order, and each row's event. `taken` are the columns of other use."""
    table.check_apart(observed, list(inputs))
    for name in observed:
        if table.index(name) in map(table.find, taken):
            raise InputError(
                f"calibrate.observed: the column {name!r} of {table.path} already holds the measurements' place, value "
                "or sd. Give the input another name."
            )
    values = table.numbers(observed, categories={name: inputs[name].categories for name in observed})
    numbers: dict[tuple[float, ...], int] = {}
    event_of = np.array([numbers.setdefault(tuple(row), len(numbers)) for row in values])
    if len(numbers) > _MOST_EVENTS:
        raise InputError(
            f"{table.path}: its {listing(observed)} make {len(numbers)} events, and {_MOST_EVENTS} can be used. "
            "Give all rows of an event the same values, or thin the events out."
        )
    return np.array(list(numbers)), event_of


def unused_column_warnings(
    table: Table, options: CalibrationOptions, inputs: Collection[str], taken: Collection[str]
) -> list[str]:
    """A column is an input only where the settings say so, as it may as well be a note or a first guess."""
    columns: dict[str, set[str]] = {}
    for at, name in enumerate(table.names):
        columns.setdefault(plain_name(name), set()).update(row[at] for row in table.rows)
    for name in (*taken, *options.observed):
        columns.pop(plain_name(name), None)
    unused = [name for name in inputs if len(columns.get(plain_name(name), ())) > (name in options.fixed)]
    warning = (
        f"The measurements have a column for {listing(unused)}, which was ignored. If it holds the input's known "
        "values, name it in calibrate.observed; if not, rename it."
    )
    return [warning] * bool(unused)
