"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

MISSING_WORDS = {"", "na", "n/a", "nan", "null", "none", "#n/a", "-", "."}
_EXPONENT = r"(?:[eEdD][+-]?\d{1,4})?"
_SPELLINGS = str.maketrans({"−": "-", "d": "e", "D": "e", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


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
        return None
    groups = str.maketrans("", "", " '" + ("," if decimal == "." else "."))
    return float(word.translate(groups).replace(",", "."))


def is_number(word: str) -> bool:
    word = word.translate(_SPELLINGS)
    return any(form.fullmatch(word) for form in _FORMS.values())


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
