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
    figure: Figure | None = None


def render(title: str, sections: Sequence[Section]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rsrl.reports"), autoescape=True, trim_blocks=True
    )
    templates.filters["embedded"] = _embedded
    return templates.get_template("page.html").render(title=title, sections=sections)


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
