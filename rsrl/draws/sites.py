"""Names for the places in the user's code that draw.

A name is a function's qualified name, the generator's method, and which of that function's uses
of the method it is. It holds no path and no line number, so it outlasts an edit that only moves
lines. Places that share a name share one count of occurrences, which does no harm.
"""

import dis
import re
from pathlib import PurePath
from types import CodeType, FrameType
from typing import NamedTuple

# Before Python 3.12 these are functions of their own. Here they belong to the one around them.
_COMPREHENSION = re.compile(r"\.?<(list|dict|set)comp>")
Position = tuple[int, int]  # a line and a column


class Site(NamedTuple):
    """A source of draws: the ``name`` that its addresses hold, and a ``label`` for a reader."""

    name: str
    label: str


_sites: dict[tuple[int, int, str], Site] = {}
_codes: list[CodeType] = []  # kept alive, so that no other code takes their ids


def site_of(frame: FrameType, method: str) -> Site:
    """The place at which this frame is calling a generator's method."""
    key = id(frame.f_code), frame.f_lasti, method
    try:
        return _sites[key]
    except KeyError:
        _codes.append(frame.f_code)
        return _sites.setdefault(key, _named(frame, method))


def _named(frame: FrameType, method: str) -> Site:
    line, end_line, _, end_column = list(frame.f_code.co_positions())[frame.f_lasti // 2]
    while _COMPREHENSION.fullmatch(frame.f_code.co_name) and frame.f_back:
        frame = frame.f_back
    code, end = frame.f_code, (end_line or 0, end_column or 0)
    function = _COMPREHENSION.sub("", code.co_qualname)
    rank = sum(position <= end for position in _uses(code, method))
    place = f"{PurePath(code.co_filename).name}:{line}"
    return Site(f"{function} {method} {rank}", f"{method}() in {function} ({place})")


def _uses(code: CodeType, method: str) -> set[Position]:
    """Where each mention of the method ends. Code that is compiled twice counts once."""
    ends = {
        (each.positions.end_lineno or 0, each.positions.end_col_offset or 0)
        for each in dis.get_instructions(code)
        if each.opname in ("LOAD_ATTR", "LOAD_METHOD") and each.argval == method and each.positions
    }
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and _COMPREHENSION.fullmatch(inner.co_name):
            ends |= _uses(inner, method)
    return ends
