import re
from dataclasses import fields
from pathlib import Path

import pytest

from rsrl.agents.settings import Settings
from rsrl.studies.task import Task, load_task

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("name", ["README.md", "docs/api.md", "docs/environments.md"])
def test_the_code_on_a_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / name).read_text("utf-8"), re.DOTALL)
    assert blocks
    for block in blocks:
        exec(block, {})


def test_links_lead_somewhere():
    links = [
        (p, x) for p in PAGES for x in re.findall(r"\]\((?!http)([^)#]+)", p.read_text("utf-8"))
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_every_key_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [f.name for f in (*fields(Settings), *fields(Task)) if f"`{f.name}`" not in text] == []


def test_the_demo_s_two_pendulums_differ_only_in_how_they_train():
    mean, tail = (
        load_task(ROOT / "examples/double-pendulum-mean.toml"),
        load_task("double-pendulum"),
    )
    differ = {f.name for f in fields(Task) if getattr(mean, f.name) != getattr(tail, f.name)}
    assert differ == {"name", "description", "settings", "eval_rho"}
