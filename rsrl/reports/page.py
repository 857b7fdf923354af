"""One self-contained HTML page of text, tables and figures. All text is escaped."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

__all__ = ["Section", "render"]


NARROW = 6.0  # inches: a figure up to this wide can still be read when it fits a phone


class Code(str):
    """A cell of a table that is a command."""


class Verdict(str):
    """A paragraph that stands out."""


class Section(NamedTuple):
    """A part of a page.

    Attributes:
        title: its heading; empty for none.
        paragraphs: plain text.
        warnings: plain text that stands out.
        table: rows of text, of which the first is the header.
        figure: a Matplotlib figure, or the bytes of a PNG or a GIF.
        wide: whether the table scrolls sideways, with cells that do not wrap.
        minor: whether it is a part of the section before it.
    """

    title: str
    paragraphs: Sequence[str] = ()
    warnings: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()
    figure: Figure | bytes | None = None
    wide: bool = False
    minor: bool = False


def render(title: str, sections: Sequence[Section]) -> str:
    """Return the page as HTML that needs no other file."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rsrl.reports"), autoescape=True, trim_blocks=True
    )
    templates.filters["embedded"] = _embedded
    templates.tests["code"] = lambda text: isinstance(text, Code)
    templates.tests["verdict"] = lambda text: isinstance(text, Verdict)
    templates.tests["animation"] = _is_animation
    templates.tests["narrow"] = lambda x: isinstance(x, Figure) and x.get_figwidth() <= NARROW
    return templates.get_template("page.html").render(title=title, sections=sections)


def picture(figure: Figure, kind: str = "png") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=200 if figure.get_figwidth() <= NARROW else 130)
    return content.getvalue()


def _embedded(figure: Figure | bytes) -> str:
    content = figure if isinstance(figure, bytes) else picture(figure)
    kind = "gif" if _is_animation(content) else "png"
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _is_animation(figure: Figure | bytes) -> bool:
    return isinstance(figure, bytes) and figure.startswith(b"GIF")
