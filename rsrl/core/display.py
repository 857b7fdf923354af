"""Results as small tables: text for ``print``, and HTML for Jupyter."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class Table(NamedTuple):
    """A title, rows of text of which the first is the header, warnings, and other sentences."""

    title: str
    rows: Sequence[Sequence[str]]
    warnings: Sequence[str] = ()
    sentences: Sequence[str] = ()


class Displayed(ABC):
    """A result that shows itself as tables."""

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    def __str__(self) -> str:
        return "\n\n".join(map(_text, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(map(_html, self._tables()))


def number(value: float) -> str:
    return f"{value:.5g}"


def span(interval: tuple[float, float]) -> str:
    return f"{number(interval[0])} to {number(interval[1])}"


def _text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    lines = ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in table.rows]
    warnings = (f"Warning: {text}" for text in table.warnings)
    return "\n".join([table.title, *lines, *table.sentences, *warnings])


def _html(table: Table) -> str:
    def line(tag: str, row: Sequence[str]) -> str:
        start = f'<{tag} style="text-align:left;padding:2px 10px">'
        return "<tr>" + "".join(f"{start}{escape(x)}</{tag}>" for x in row) + "</tr>"

    header, *rows = table.rows
    body = "".join(line("td", row) for row in rows)
    words = "".join(f"<p>{escape(text)}</p>" for text in table.sentences)
    words += "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in table.warnings)
    return (
        f"<p><b>{escape(table.title)}</b></p>"
        f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{words}"
    )
