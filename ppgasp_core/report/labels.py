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

    def __init__(self, groups: list[list[Any]]) -> None:
        super().__init__()
        self.groups = groups

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        labels = [label for group in self.groups for label in group]
        points = [Bbox([axes.transData.transform(label.xy)] * 2).padded(3) for label in labels]
        taken = [text.get_window_extent(renderer) for text in axes.texts if text not in labels]
        for group in self.groups:
            taken, points = taken + points[: len(group)], points[len(group) :]
            for label in group:
                box = self._place(label, renderer, taken + points) or self._place(label, renderer, taken)
                label.set_visible(bool(box))
                taken += [box] if box else []

    def _place(self, label: Any, renderer: Any, taken: list[Bbox]) -> Bbox | None:
        axes: Any = self.axes
        label.set_visible(True)
        for across, up in _SIDES:
            label.set(position=(_GAP * across, _GAP * up), ha=_ACROSS[across], va=_UP[up])
            box: Bbox = label.get_window_extent(renderer).padded(2)
            if axes.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                return box
        return None


def add_labels(axes: Any, groups: Sequence[Sequence[tuple[str, tuple[float, float]]]], **style: Any) -> None:
    """A name may cover the points of later groups if it must. One that still has no room is left out."""
    style |= {"textcoords": "offset points", "zorder": 8, "in_layout": False}
    labels = [[axes.annotate(name, point, (0, 0), **style) for name, point in group] for group in groups]
    axes.add_artist(_Arranger(labels)).set_in_layout(False)
