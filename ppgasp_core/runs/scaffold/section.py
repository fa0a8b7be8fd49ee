"""A table of the study file while it is drafted, and its text."""

import json
import re
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Section:
    keys: dict[str, Any] = field(default_factory=dict)
    guesses: dict[str, str] = field(default_factory=dict)
    """By key, also of one that is left out: what was taken for what, and what to do if that is wrong."""
    remarks: dict[str, str] = field(default_factory=dict)
    others: list[tuple[str, Any, str]] = field(default_factory=list)
    """Keys that could be written as well or instead, each with its value and a remark."""

    def guess(self, key: str, value: Any, why: str) -> None:
        self.keys[key] = value
        self.guesses[key] = why

    def tell(self, key: str, why: str) -> None:
        """Adds to what is said of a key."""
        self.guesses[key] = f"{self.guesses[key]} {why[0].upper()}{why[1:]}" if key in self.guesses else why

    def copy(self) -> "Section":
        return Section(dict(self.keys), dict(self.guesses), dict(self.remarks), list(self.others))

    def lines(self) -> list[str]:
        found = [comment(f"Guess: {toml_key(key)}: {why}") for key, why in self.guesses.items() if key not in self.keys]
        for key, value in self.keys.items():
            if key in self.guesses:
                found.append(comment(f"Guess: {self.guesses[key]}"))
            found.append(line(key, value, self.remarks.get(key, "")))
        return found + [comment(line(*other)) for other in self.others]


def comment(text: str) -> str:
    """A line break in a user's name must not end it."""
    return "# " + re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def line(key: str, value: Any, remark: str = "") -> str:
    return f"{toml_key(key)} = {toml_value(value)}" + (f"  {comment(remark)}" if remark else "")


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(line(*item) for item in value.items())} }}" if value else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    text = json.dumps(value, ensure_ascii=False)
    return re.sub(r"[\x7f\x85\u2028\u2029]", lambda match: f"\\u{ord(match[0]):04x}", text)
