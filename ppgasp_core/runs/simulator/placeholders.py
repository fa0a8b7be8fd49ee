"""Text with places for a row's values. A placeholder only looks a value up: it evaluates nothing."""

import re
import string
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ...errors import InputError, nearest
from ..design import formatted

_IN_TEMPLATE = re.compile(r"\{\{[ ]*([^{}\n]+?)[ ]*\}\}")
_LIKE_A_NAME = re.compile(r"[^\W\d][\w .\[\]!()-]*")


@dataclass(frozen=True)
class Fillable:
    place: str
    """Where the user wrote it."""
    parts: tuple[tuple[str, str | None, str], ...]
    """Literal text, then a name or None, and its format."""

    @classmethod
    def argument(cls, text: str, place: str, known: Collection[str]) -> "Fillable":
        """`{name}` or `{name:format}`. A brace of the text's own is doubled."""
        cure = "Write a brace that is no placeholder twice, as {{ or }}."
        try:
            parsed = list(string.Formatter().parse(text))
        except ValueError as error:
            raise InputError(f"{place}: {text!r} cannot be filled in ({error}). {cure}") from None
        parts = tuple(
            (literal, f"{name}!{conversion}" if conversion else name, form or "")
            for literal, name, form, conversion in parsed
        )
        return cls(place, parts)._checked(known, cure)

    @classmethod
    def template(cls, text: str, place: str, known: Collection[str]) -> "Fillable":
        """`{{name}}` or `{{name:format}}`. All other braces stay as they are."""
        parts: list[tuple[str, str | None, str]] = []
        done = 0
        for found in _IN_TEMPLATE.finditer(text):
            name, _, form = (found[1], "", "") if found[1] in known else found[1].partition(":")
            if name in known or _LIKE_A_NAME.fullmatch(name):
                parts.append((text[done : found.start()], name, form))
                done = found.end()
        return cls(place, (*parts, (text[done:], None, "")))._checked(known, "")

    def _checked(self, known: Collection[str], cure: str) -> "Fillable":
        for name in self.names:
            if name not in known:
                raise InputError(
                    f"{self.place}: the design has no column {name!r}. {nearest(name, known)} {cure}".strip()
                )
        return self

    @property
    def names(self) -> list[str]:
        return [name for _, name, _ in self.parts if name is not None]

    def filled(self, values: Mapping[str, str]) -> str:
        def value(name: str, form: str) -> str:
            try:
                return formatted(values[name], form, ".")
            except ValueError:
                raise InputError(
                    f"{self.place}: {values[name]!r} of {name} does not fit the format {form!r}. Leave the format out."
                ) from None

        return "".join(text + ("" if name is None else value(name, form)) for text, name, form in self.parts)
