"""Names beside points of a figure, each where it covers no other."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.transforms import Bbox

_GAP = 5
_SIDES = [(1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]
_ACROSS, _UP = {1: "left", 0: "center", -1: "right"}, {1: "bottom", 0: "center", -1: "top"}


class _Arranger(Artist):
    """Draws nothing. It moves the labels just before they are drawn, as only then is the axes' size settled."""

    zorder = 7.5

    def __init__(self, labels: list[Any]) -> None:
        super().__init__()
        self.labels = labels

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        taken = [text.get_window_extent(renderer) for text in axes.texts if text not in self.labels]
        taken += [Bbox([axes.transData.transform(label.xy)] * 2).padded(3) for label in self.labels]
        for label in self.labels:
            label.set_visible(True)
            for across, up in _SIDES:
                label.set(position=(_GAP * across, _GAP * up), ha=_ACROSS[across], va=_UP[up])
                box = label.get_window_extent(renderer).padded(1)
                if axes.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                    taken.append(box)
                    break
            else:
                label.set_visible(False)


def add_labels(axes: Any, named: Sequence[tuple[str, tuple[float, float]]], **style: Any) -> None:
    """A name that has no room is left out."""
    labels = [
        axes.annotate(name, point, (0, 0), textcoords="offset points", zorder=8, in_layout=False, **style)
        for name, point in named
    ]
    axes.add_artist(_Arranger(labels)).set_in_layout(False)
