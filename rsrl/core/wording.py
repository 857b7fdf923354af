"""Numbers as a reader wants them, in the terminal and on a page."""

import math
from collections.abc import Sequence
from pathlib import PurePath


def percent(fraction: float) -> str:
    if 0 < fraction < 1e-6:
        return f"{fraction:.2g}"
    nines = -math.floor(math.log10(1 - fraction)) if 0.99 < fraction < 1 else 0
    return f"{100 * fraction:.{max(3, min(nines + 1, 8))}g}%"


def number(value: float) -> str:
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.1f}"
    return f"{value:.4g}"


def rough_percent(fraction: float) -> str:
    """To two digits, for a share that few episodes have measured."""
    return "100%" if fraction >= 0.995 else percent(float(f"{fraction:.2g}"))


def steps_in_words(count: int) -> str:
    return "1 step" if count == 1 else f"{count:,} steps"


def joined(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def short_names(paths: Sequence[str]) -> list[str]:
    """The last parts of each path: as few as tell them all apart."""
    split = [PurePath(path).parts for path in paths]
    for count in range(1, max(map(len, split))):
        if len(set(names := [str(PurePath(*parts[-count:])) for parts in split])) == len(paths):
            return names
    return list(paths)


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}{'.' * (not text.endswith('.'))}"


def spreadsheet_cell(value: object) -> object:
    """An apostrophe goes before text that a spreadsheet would take for a formula."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
