"""An MkDocs hook that fills ``<!-- generated: NAME -->`` from the code, and shows CSV tables."""

import csv
import html
import inspect
import re
from collections.abc import Iterable, Sequence
from dataclasses import MISSING, Field, fields
from importlib import import_module
from pathlib import Path

import griffe
import typer
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

from rsrl.agents.settings import Settings
from rsrl.cli import app
from rsrl.optimize.settings import DescentSettings
from rsrl.studies.task import Task

# rsrl.risk, rsrl.optimize and rsrl.agents are public too, and rsrl has all of their names.
MODULES = (
    "rsrl",
    "rsrl.envs",
    "rsrl.reports.comparison",
    "rsrl.reports.estimators",
    "rsrl.reports.page",
)


class Docstrings(griffe.Extension):
    """Adapts docstrings to mkdocstrings."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text = _join_names(obj.docstring.value)
            # Markdown would take a bare doctest for a quotation.
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text)


def python() -> str:
    """A mkdocstrings directive for each public name."""
    parts = []
    for module in map(import_module, MODULES):
        names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
        parts += [f"## `{module.__name__}`", *(f"::: {module.__name__}.{name}" for name in names)]
    return "\n\n".join(parts)


def commands() -> str:
    """Each command's usage and flags, as ``--help`` gives them."""
    group = typer.main.get_command(app)
    root = group.context_class(group, info_name="rsrl")
    children = [x.context_class(x, root, name) for name, x in group.commands.items()]
    parts = []
    for context in (root, *children):
        command = context.command
        records = filter(None, (x.get_help_record(context) for x in command.params))
        rows = [(f"`{flag}`", html.escape(text, quote=False)) for flag, text in records]
        parts += [
            f"## {context.command_path}",
            inspect.cleandoc(command.help),
            f"```text\n{command.get_usage(context)}\n```",
            _table(("Argument", "Meaning"), rows),
        ]
    return "\n\n".join(parts)


def settings() -> str:
    """Each setting, with the agent's default and the optimiser's."""
    meanings = _meanings(Settings)
    descent = {field.name: _default(field) for field in fields(DescentSettings)}
    rows = [
        (f"`{x.name}`", _default(x), descent.get(x.name, ""), meanings[x.name])
        for x in fields(Settings)
    ]
    return _table(("Setting", "Agent", "Optimiser", "Meaning"), rows)


def task_keys() -> str:
    """Each key of a task that is not a setting."""
    meanings = _meanings(Task)
    keys = [field for field in fields(Task) if field.name != "settings"]
    rows = [(f"`{key.name}`", _default(key), meanings[key.name]) for key in keys]
    return _table(("Key", "Default", "Meaning"), rows)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    makers = {make.__name__: make for make in (python, commands, settings, task_keys)}

    def with_table(link: re.Match[str]) -> str:
        text = (Path(page.file.abs_src_path).parent / link[1]).read_text("utf-8")
        header, *rows = csv.reader(text.splitlines())
        return f"{link[0]}:\n\n{_table(header, rows)}"

    markdown = re.sub(r"^\[.*\]\((.*\.csv)\)$", with_table, markdown, flags=re.MULTILINE)
    return re.sub(r"<!-- generated: (\w+) -->", lambda mark: makers[mark[1]](), markdown)


def _meanings(cls: type) -> dict[str, str]:
    """Each field's text under ``Attributes:``, in a dataclass or its bases."""
    meanings = {
        name.strip(): entry.description
        for base in reversed(cls.__mro__)
        for section in griffe.Docstring(_join_names(inspect.getdoc(base))).parse("google")
        if section.kind is griffe.DocstringSectionKind.attributes
        for entry in section.value
        for name in entry.name.split(",")
    }
    if missing := [field.name for field in fields(cls) if field.name not in meanings]:
        raise PluginError(f"describe {', '.join(missing)} under Attributes in {cls.__name__}")
    return meanings


def _join_names(text: str) -> str:
    """Keep the names of an entry ``a, b: text`` together: Griffe would take ``b`` for a type."""
    names = r"(?m)(?<=^    )(\w+, )+\w+:"
    return re.sub(names, lambda entry: entry[0].replace(" ", "\N{NO-BREAK SPACE}"), text)


def _default(field: Field) -> str:
    return "" if field.default is MISSING else f"`{field.default!r}`"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (" | ".join(row) for row in (header, ["---"] * len(header), *rows))
    return "\n".join(f"| {' '.join(line.split())} |" for line in lines)
