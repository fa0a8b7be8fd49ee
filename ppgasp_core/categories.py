"""Inputs that are a choice. Inside, each value is its category's position."""

import re
from collections.abc import Iterable, Sequence

from .errors import InputError, nearest

MOST_CATEGORIES = 100


def category_name(value: object) -> str:
    """2, 2.0 and "2" are one category."""
    return re.sub(r"^(-?[0-9]+)\.0*$", r"\1", str(value).strip())


def categories_among(words: Sequence[str]) -> list[str] | None:
    """None if they are too many to be choices, as labels and remarks are."""
    found = sorted(set(map(category_name, words)))
    return found if 2 <= len(found) <= min(MOST_CATEGORIES, len(words) / 2) else None


def category_codes(values: Iterable[object], categories: list[str], place: str) -> list[float]:
    codes = {name: float(code) for code, name in enumerate(categories)}
    try:
        return [codes[category_name(value)] for value in values]
    except KeyError as error:
        name = error.args[0]
        raise InputError(f"{place}: there is no category {name[:40]!r}. {nearest(name, categories)}") from None
