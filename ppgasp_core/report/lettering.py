"""Users' names in any script: drawn in a font that has their letters, or else replaced by a stand-in."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text

_JOINS_LETTERS = mpl.__version_info__ >= (3, 11)
"""Earlier releases draw Arabic and Hebrew backwards, and misplace the vowels of Indic scripts."""


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _family_with(letter: str, usual: str) -> str | None:
    """Empty if the usual font has the letter, and None if no font can draw it."""
    if not _JOINS_LETTERS and (unicodedata.bidirectional(letter) in ("R", "AL") or "\u0900" <= letter <= "\u0dff"):
        return None
    if letter == "\n" or ord(letter) in _letters(usual):
        return ""
    # The last-resort fonts have a box for every letter.
    upright = {font.name for font in font_manager.fontManager.ttflist if font.style == "normal" and font.weight == 400}
    for name in sorted(name for name in upright if "lastresort" not in name.lower().replace(" ", "")):
        if ord(letter) in _letters(font_manager.findfont(font_manager.FontProperties(family=[name]))):
            return name
    return None


def code_points(words: str) -> str:
    """A stand-in that needs no key."""
    return words.encode("ascii", "backslashreplace").decode()


def make_legible(figure: Figure, stand_in: Callable[[str], str]) -> None:
    """`stand_in` is given each stretch of words that cannot be drawn."""
    usual = font_manager.findfont(font_manager.FontProperties())

    def legible(label: Any) -> str:
        text: str = label.get_text()
        families = {
            letter: _family_with(letter, usual) for letter in text if not (letter.isascii() and letter.isprintable())
        }
        label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *filter(None, families.values())])))
        if lost := re.escape("".join(letter for letter, family in families.items() if family is None)):
            word = rf"\w*(?:[{lost}]\w*)+"
            text = re.sub(rf"{word}(?: {word})*", lambda found: stand_in(found[0]), text)
        return text

    # Tick labels are written afresh at each drawing, so it is their source that must change.
    for axis in figure.findobj(Axis):
        labels = axis.get_ticklabels()
        if (texts := list(map(legible, labels))) != [label.get_text() for label in labels]:
            axis.set_ticks(axis.get_ticklocs(), texts)
    for label in figure.findobj(Text):
        label.set_text(legible(label))
