"""Which of a sweep's keys a figure shows by colour, and which by panel."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import NamedTuple

from matplotlib import colormaps

from rsrl.reports.figures import BLUE, GREEN, GREY, RED
from rsrl.studies.sweeps.results import label, text
from rsrl.studies.sweeps.summary import Setting

PALETTE = (BLUE, RED, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "#000000", GREY)
MOST_VALUES = 32  # of one key, or of the panels of one figure


class Layout(NamedTuple):
    """The settings to draw, and each varied key's values as text; numbers are sorted."""

    settings: list[Setting]
    values: dict[str, list[str]]
    numeric: set[str]

    def groups(self, *apart_from: str | None) -> dict[str, list[Setting]]:
        """The settings that differ only in these keys, by the label of their other values."""
        groups: dict[str, list[Setting]] = {}
        for setting in self.settings:
            others = {key: setting.values[key] for key in self.values if key not in apart_from}
            groups.setdefault(label(others), []).append(setting)
        return groups

    def position(self, setting: Setting, key: str | None) -> int:
        return self.values[key].index(text(setting.values[key])) if key else 0

    @property
    def colour_key(self) -> str | None:
        return next((key for key, x in self.values.items() if len(x) <= len(PALETTE)), None)

    def colour(self, setting: Setting) -> object:
        key = self.colour_key
        if key in self.numeric and (count := len(self.values[key])) > 2:
            return colormaps["plasma"](0.8 * self.position(setting, key) / (count - 1))
        return PALETTE[self.position(setting, key)]


def lay_out(settings: Sequence[Setting]) -> Layout:
    """As many of the settings as a figure can hold, from the start of the grid."""
    drawn = [setting for setting in settings if setting.rows]
    layout = _layout(settings, drawn)
    panels = list(layout.groups(layout.colour_key).values())[:MOST_VALUES]
    kept = {id(setting) for panel in panels for setting in panel}
    if len(kept) == len(drawn):
        return layout
    drawn = [setting for setting in drawn if id(setting) in kept]
    return _layout(drawn, drawn)


def safe(words: str, width: int = 44) -> str:
    """Users' text as Matplotlib draws it literally, and short enough to fit."""
    words = "".join(letter if letter.isprintable() else " " for letter in words)
    if len(words) > width:
        words = f"{words[: width // 2]}…{words[-(width // 2) + 1 :]}"
    return words.replace("$", r"\$")


def _layout(grid: Sequence[Setting], drawn: list[Setting]) -> Layout:
    columns = {key: [setting.values[key] for setting in grid] for key in grid[0].values}
    numeric = {key for key, column in columns.items() if _numbers(column)}
    values = {
        key: list(dict.fromkeys(map(text, sorted(column) if key in numeric else column)))
        for key, column in columns.items()
    }
    return Layout(drawn, {key: x for key, x in values.items() if len(x) > 1}, numeric)


def _numbers(values: Iterable[object]) -> bool:
    return all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
