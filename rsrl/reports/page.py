"""One self-contained HTML page of text, tables and figures. All text is escaped."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure


class Section(NamedTuple):
    title: str
    paragraphs: Sequence[str] = ()
    warnings: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()  # the first row is the header
    figure: Figure | bytes | None = None  # bytes are a PNG
    wide: bool = False  # the table scrolls sideways, and its cells do not wrap


def render(title: str, sections: Sequence[Section]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rsrl.reports"), autoescape=True, trim_blocks=True
    )
    templates.filters["embedded"] = _embedded
    return templates.get_template("page.html").render(title=title, sections=sections)


def picture(figure: Figure, kind: str = "png") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=130)
    return content.getvalue()


def _embedded(figure: Figure | bytes) -> str:
    png = figure if isinstance(figure, bytes) else picture(figure)
    return "data:image/png;base64," + base64.b64encode(png).decode()
