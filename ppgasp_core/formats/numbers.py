"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

MISSING_WORDS = {"", "na", "n/a", "nan", "null", "none", "#n/a", "-", "."}
_EXPONENT = r"(?:[eEdD][+-]?\d{1,4})?"
_SPELLINGS = str.maketrans({"−": "-", "d": "e", "D": "e", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
# Fortran drops the E of a three-digit exponent. Two decimals tell 0.12-101 from a range such as 0.5-100.
_BARE_EXPONENT = re.compile(r"(?<![\w.])(\d?\.\d{2,})(?=[+-][1-3]\d\d(?![\w.]))", re.ASCII)


def with_exponents(text: str) -> str:
    """Fortran's 1.0D+05 and 0.1234-101, as other languages write them."""
    return _BARE_EXPONENT.sub(r"\1e", text).replace("D", "e").replace("d", "e")


def number_rows(lines: list[str], delimiter: str | None = None) -> Any:
    """Rows × columns, quickly. None unless the lines hold plain numbers, and equally many."""
    if not any(map(str.strip, lines)):
        return None
    for spelled in (lines, map(with_exponents, lines)):
        try:
            return np.loadtxt(spelled, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            continue
    return None


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    mark = re.escape(mark)
    return re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '{group}]\d{{3}})+)(?:{mark}\d*)?|{mark}\d+){_EXPONENT}",
        re.ASCII,
    )


_FORMS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(word: str, decimal: str) -> float | None:
    word = word.translate(_SPELLINGS)
    if not _FORMS[decimal].fullmatch(word):
        return _fortran_number(word) if decimal == "." else None
    groups = str.maketrans("", "", " '" + ("," if decimal == "." else "."))
    return float(word.translate(groups).replace(",", "."))


def is_number(word: str) -> bool:
    word = word.translate(_SPELLINGS)
    return any(form.fullmatch(word) for form in _FORMS.values()) or _fortran_number(word) is not None


def _fortran_number(word: str) -> float | None:
    spelled = with_exponents(word)
    return float(spelled) if spelled != word and re.fullmatch(r"[+-]?\d?\.\d+e[+-]\d+", spelled) else None


def decimal_evidence(words: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a word that only it explains. Under "?" a word such as 1,234 that both do."""
    evidence: dict[str, str] = {}
    for word in words:
        if "," not in word and ("." in evidence or "." not in word):
            continue
        marks = [mark for mark in _FORMS if parse_number(word, mark) is not None]
        if len(marks) == 1:
            evidence.setdefault(marks[0], word)
        elif marks:
            evidence.setdefault("?" + ("," if "," in word else "."), word)
    return evidence
