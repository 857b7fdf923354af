import re
import shlex
import sys
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

import pytest

import rsrl
from rsrl.agents.settings import Settings
from rsrl.cli import main
from rsrl.studies.task import Task, load_task

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NAME = attrgetter("name")


def blocks(page, language):
    fences = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [text for name, text in fences if name == language]


def commands(page):
    text = "".join(blocks(page, "") + blocks(page, "sh")).replace("\\\n", " ")
    return [line for line in text.splitlines() if line.startswith("rsrl ")]


def status_of(words, monkeypatch):
    monkeypatch.setattr(sys, "argv", words)
    with pytest.raises(SystemExit) as stop:
        main()
    return stop.value.code


@pytest.fixture
def small_tasks(monkeypatch):
    check = Task.__post_init__

    def shrink(task):
        check(task)
        object.__setattr__(task, "steps", min(task.steps, 1))
        object.__setattr__(task, "eval_episodes", 20)

    monkeypatch.setattr(Task, "__post_init__", shrink)
    monkeypatch.setattr("rsrl.reports.run.write_report", lambda *_: None)  # slow, and tested apart


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "docs/tutorial.md"], ids=NAME)
def test_a_newcomer_s_commands_and_code_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [shlex.split(line.partition(" # ")[0]) for line in commands(page)]
    lines = [words for words in lines if words[1] in ("tasks", "train", "evaluate")]
    assert lines
    for text in blocks(page, "toml"):  # each begins with a comment that names its file
        Path(text.split()[1]).write_text(text, "utf-8")
    for words in lines:
        assert status_of(words, monkeypatch) == 0, words
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if p.stem != "tutorial" and blocks(p, "python")], ids=NAME
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        exec("\n".join(blocks(page, "python")), {})
    except ModuleNotFoundError as error:
        if error.name not in ("torch", "stable_baselines3", "sb3_contrib", "optuna"):
            raise
        pytest.skip(f"needs {error.name}")


def test_every_command_and_flag_on_a_page_exists(monkeypatch, capsys):
    for line in {line.partition(" # ")[0] for page in PAGES for line in commands(page)}:
        name = re.match(r"rsrl (\w*)", line)[1]
        assert status_of(["rsrl", *name.split(), "--help"], monkeypatch) == 0, line
        offered = re.findall(r"--[\w-]+", capsys.readouterr().out)
        assert set(re.findall(r"--[\w-]+", line)) <= set(offered), line


def test_the_pages_show_only_public_names():
    public = {*rsrl.__all__, *(f"envs.{name}" for name in rsrl.envs.__all__)}
    text = "".join(page.read_text("utf-8") for page in PAGES if page.stem != "architecture")
    used = set(re.findall(r"\brsrl\.((?:envs\.)?[A-Za-z]\w*)", text))
    assert "evaluate" in used
    assert used - public == set()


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
