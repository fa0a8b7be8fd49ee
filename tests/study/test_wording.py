"""A value of the wrong kind, at any key, is refused in the study file's own words."""

import datetime
import re
import typing

import pytest
from synthetic import HAZARD

from ppgasp_core import InputError
from ppgasp_core.settings import Settings, parse
from ppgasp_core.study.schema import Study

WRONG = ["x", "", 1.5, -1, True, [], [1], [1, 2, 3], [{"a": 1}], {"a": "b"}, {"a": []}, datetime.date(2020, 1, 1)]
PYTHON = re.compile(
    r"[a-z]Settings|Options|instance|dictionary|[Tt]uple|string|boolean|integer|validation,|Input |List "
)


def tables(kind):
    if isinstance(kind, type) and issubclass(kind, Settings):
        return {kind}.union(*(tables(field.annotation) for field in kind.model_fields.values()))
    return set().union(*map(tables, typing.get_args(kind)))


def test_no_fault_speaks_of_python():
    for kind in tables(Study):
        for given in [*WRONG, *({key: value} for key in kind.model_fields for value in WRONG)]:
            try:
                parse(kind, given, "study")
            except InputError as error:
                assert not PYTHON.search(str(error)), str(error)


@pytest.mark.parametrize(
    ("hazard", "words"),
    [
        (HAZARD | {"sites": {"School": [1, 2]}}, "hazard.sites.School: .* School = { x = ..., y = ... }"),
        (HAZARD | {"inputs": {"size": ["norm"]}}, "hazard.inputs.size: .* size = { distribution = ... }"),
        ([HAZARD], "hazard: should be a table.*single brackets"),
    ],
)
def test_it_says_what_to_write(hazard, words):
    with pytest.raises(InputError, match=words):
        parse(Study, {"name": "a", "workdir": "b", "runs": {"design": "d", "stack": "s"}, "hazard": hazard}, "study")
